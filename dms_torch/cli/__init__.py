"""The ``dms-torch`` command. Nothing heavy is imported until the arguments have been read."""

from __future__ import annotations

import atexit
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from dms_torch.cli.arguments import parse
from dms_torch.cli.messages import EXPECTED_ERRORS, complain, describe
from dms_torch.progress import announcing, showing_progress

_INTERRUPTED = 130
_UNHEARD = logging.NullHandler()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = parse(argv)
    # Its remarks name no file, and are about tags that we read for ourselves.
    logging.getLogger("tifffile").addHandler(_UNHEARD)
    try:
        with _terminating_like_ctrl_c(), showing_progress(True):
            with (
                announcing("Loading PyTorch"),
                _loading_quickly() if argv is None else nullcontext(),
            ):
                command = import_module(f"dms_torch.cli.{args.command.replace('-', '_')}")
            return int(command.run(args))
    except KeyboardInterrupt:
        complain(
            "interrupted. The files written so far are whole, and a streamed one can be continued."
        )
        return _INTERRUPTED
    except BrokenPipeError:
        # Whoever read the output has gone. Python would fail once more on flushing it.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except EXPECTED_ERRORS as error:
        complain(f"error: {describe(error)}")
        return 1


@contextmanager
def _loading_quickly() -> Iterator[None]:
    """Keep the garbage collector off torch's many lasting objects, on the way in and out."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if enabled:
            gc.enable()
        atexit.register(gc.freeze)


@contextmanager
def _terminating_like_ctrl_c() -> Iterator[None]:
    """A scheduler's SIGTERM then also removes the file that was being written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
