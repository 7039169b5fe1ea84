"""Measuring a call's time and its peak memory."""

from __future__ import annotations

import ctypes
import gc
import re
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import torch

_STATUS, _RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")
_TURNS = 8


def seconds(*calls: Callable[[], object], budget: float = 8.0) -> list[float]:
    """For each call, the median of as many runs as fit the budget, after one to warm up.

    The calls take turns, so that a change in the machine's speed does not bend their ratios.
    """
    for call in calls:
        _time(call)
    times: list[list[float]] = [[] for _ in calls]
    for turn in range(1, _TURNS + 1):
        for call, own in zip(calls, times, strict=True):
            while sum(own) < budget * turn / _TURNS:
                own.append(_time(call))
    return [median(own) for own in times]


def _time(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def peak_bytes(call: Callable[[], object], device: str = "cpu") -> float:
    """The most memory that the call adds. On the CPU it needs Linux, and is NaN elsewhere."""
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the call would reuse freed pages unseen
        _RESET.write_text("5")
    except OSError:
        return float("nan")
    before = _status_bytes("VmRSS")
    call()
    return _status_bytes("VmHWM") - before


def _status_bytes(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", _STATUS.read_text())[0])
