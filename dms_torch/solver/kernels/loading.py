"""Whether this process may run compiled kernels, and importing them when they are first needed."""

from __future__ import annotations

import mmap
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import torch

from dms_torch import checks

SWITCHES = "DMS_TORCH_DISABLE_JIT", "NUMBA_DISABLE_JIT"
"""Environment variables that turn off every compiled kernel. Numba's is the customary one."""

compiler_lock = threading.Lock()
"""Held while a kernel is imported or compiled. A fork waits for it: the child has no thread to
finish that work, and would inherit its locks held, LLVM's and the importer's too."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=compiler_lock.acquire,
        after_in_parent=compiler_lock.release,
        after_in_child=compiler_lock.release,
    )

_warned = False
_without_onednn: list[bool] = []
"""For each call inside ``runnable_convolutions``, whether oneDNN was on before the first."""


def switched_off() -> str | None:
    """The variable that forbids compiled kernels, if one is set."""
    return next((name for name in SWITCHES if os.environ.get(name, "") not in ("", "0")), None)


@cache
def llvm_fault() -> str | None:
    """Why LLVM's code cannot run here, if it cannot. Trying it instead would be a segfault."""
    try:
        load("dms_torch.solver.kernels.jit").self_test()
    except Exception as error:  # a missing, old or broken library can fail in any way
        return f"{type(error).__name__}: {error}"
    return None


def cpu_kernels_run() -> bool:
    """Whether to use the CPU's kernels. If they are wanted but cannot run, it warns once."""
    global _warned
    if switched_off():
        return False
    if (fault := llvm_fault()) and not _warned:
        _warned = True
        checks.warn(
            f"The compiled kernels cannot run here ({fault}), so plain torch is used, which is "
            "much slower. They need llvmlite and executable memory. To choose plain torch "
            f"without this warning, set {SWITCHES[0]}=1.",
            RuntimeWarning,
        )
    return fault is None


@cache
def load(module: str) -> Any:
    """Import a module that needs LLVM or Triton, which are slow to import and may be missing."""
    with compiler_lock:
        return import_module(module)


@contextmanager
def runnable_convolutions() -> Iterator[None]:
    """Turn oneDNN off inside, if executable memory is forbidden: it compiles torch's convolutions.

    Also a decorator. Everywhere else it does nothing.
    """
    if torch.compiler.is_compiling() or _memory_may_execute():
        yield
        return
    with compiler_lock:
        _without_onednn.append(any(_without_onednn) or torch._C._get_mkldnn_enabled())
        torch._C._set_mkldnn_enabled(False)
    try:
        yield
    finally:
        with compiler_lock:
            torch._C._set_mkldnn_enabled(_without_onednn.pop() and not _without_onednn)


@cache
def _memory_may_execute() -> bool:
    if sys.platform == "linux":  # the others refuse this probe, or have no such policy
        try:
            mmap.mmap(-1, 1, mmap.MAP_PRIVATE, mmap.PROT_WRITE | mmap.PROT_EXEC).close()
        except OSError:
            return False
    return True
