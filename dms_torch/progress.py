"""Progress bars, which appear only if asked for, on a terminal, once the work has proved long."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 0.5
PATIENCE_SECONDS = 2.0
_wanted = ContextVar("progress", default=False)


class _Bar(tqdm):
    # tqdm's watcher would be one more thread alive when a DataLoader forks.
    monitor_interval = 0


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Ask for the bars of all the work inside, however deep it lies."""
    token = _wanted.set(wanted or _wanted.get())
    try:
        yield
    finally:
        _wanted.reset(token)


def progress_bar(items: Iterable[Any] | None = None, **labels: Any) -> tqdm:
    """A ``tqdm`` bar on stderr that clears itself."""
    hidden = None if _wanted.get() else True
    return _Bar(items, disable=hidden, leave=False, delay=DELAY_SECONDS, **labels)


@contextmanager
def announcing(activity: str) -> Iterator[None]:
    """Say on a terminal what is happening, if work that has no steps to count proves long."""
    if not (_wanted.get() and sys.stderr is not None and sys.stderr.isatty()):
        yield
        return
    timer = threading.Timer(PATIENCE_SECONDS, tqdm.write, (f"{activity}...", sys.stderr))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
