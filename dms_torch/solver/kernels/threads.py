"""Threads for the serial kernels, as many as ``torch.get_num_threads()``.

OpenMP would kill forked ``DataLoader`` workers. ``concurrent.futures`` takes no work once the main
thread has ended, and Ctrl-C can leave its locks held. The queues and locks here are C's, which an
interrupt cannot split.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import TypeVar

import torch

Task = TypeVar("Task")

POLL_SECONDS = 0.05
"""A wait with no timeout sees no Ctrl-C on Windows, nor one that another thread received."""


class _Pool:
    """Threads that run the ``jobs``. There are fewer than asked for if the system refuses more."""

    def __init__(self, size: int) -> None:
        self.jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.threads: list[threading.Thread] = []
        with suppress(RuntimeError):
            for _ in range(size):
                thread = threading.Thread(target=self._serve, name="dms-torch", daemon=True)
                thread.start()
                self.threads.append(thread)

    def _serve(self) -> None:
        while job := self.jobs.get():
            job()
            del job  # or an idle thread would keep its buffers

    def shutdown(self) -> None:
        """End the threads, after the jobs that they were given."""
        threads, self.threads = self.threads, []
        for _ in threads:
            self.jobs.put(None)
        for thread in threads:
            thread.join()


@cache
def _pool(process: int, size: int) -> _Pool:
    """Threads do not survive a fork, so each process has its own pool."""
    return _Pool(size)


def run_all(
    function: Callable[[Task], None],
    tasks: Iterable[Task],
    abort: Callable[[], None] | None = None,
) -> None:
    """Call ``function`` on every task. None is still running when this returns or raises.

    The calling thread takes its share, but Python sees no Ctrl-C during a C call. So for long
    tasks pass ``abort``, which makes the running ones return early: the main thread then only
    waits. A second Ctrl-C can cut the last wait short, so ``function`` must hold its buffers.
    """
    waiting, errors = deque(tasks), list[BaseException]()
    only_waits = abort is not None and threading.current_thread() is threading.main_thread()
    takers = 0 if only_waits else 1
    wanted = min(torch.get_num_threads(), len(waiting)) - takers
    pool = _pool(os.getpid(), torch.get_num_threads() - takers if wanted > 0 else 0)
    busy = [threading.Lock() for _ in pool.threads[:wanted]]
    finished: SimpleQueue[None] = SimpleQueue()

    def drain() -> None:
        while True:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            function(task)

    def assist(lock: threading.Lock) -> None:
        with lock:
            try:
                drain()
            except BaseException as error:
                waiting.clear()
                errors.append(error)
        finished.put(None)

    def wait() -> None:
        """Not for a helper that is still on another caller's work: it will find no task."""
        while waiting or any(lock.locked() for lock in busy):
            with suppress(Empty):
                finished.get(timeout=POLL_SECONDS)

    try:
        for lock in busy:
            pool.jobs.put(partial(assist, lock))
        if not (only_waits and busy):
            drain()
        wait()
    except BaseException:
        waiting.clear()
        if abort is not None:
            abort()
        wait()
        raise
    if errors:
        raise errors[0]
