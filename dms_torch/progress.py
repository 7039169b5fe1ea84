"""Progress bars, which appear only if asked for, on a terminal, once the work has proved long."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 0.5
PATIENCE_SECONDS = 2.0
_wanted = ContextVar("progress", default=False)
_watcher: ContextVar[Callable[[], None]] = ContextVar("watcher", default=lambda: None)


class _Bar(tqdm):
    # tqdm's monitor would be one more thread alive when a DataLoader forks.
    monitor_interval = 0

    def update(self, n: float | None = 1) -> bool | None:
        _watcher.get()()
        return super().update(n)

    def __iter__(self) -> Iterator[Any]:
        # tqdm's own loop does not call `update`.
        for item in super().__iter__():
            _watcher.get()()
            yield item


def _give_bars_a_lock() -> None:
    """tqdm's own would settle how the process starts others, and a fork could inherit it held."""
    _Bar.set_lock(threading.RLock())


_give_bars_a_lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_give_bars_a_lock)


@contextmanager
def watching(watcher: Callable[[], None]) -> Iterator[None]:
    """Call ``watcher`` between the steps of all the work inside, which it may end by raising."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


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
    _watcher.get()()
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
