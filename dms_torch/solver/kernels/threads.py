"""A thread pool for the serial kernels, sized by ``torch.get_num_threads()``.

OpenMP would be unsafe here: it kills forked ``DataLoader`` workers.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent import futures as pools
from contextlib import suppress
from functools import cache
from typing import TypeVar

import torch

Task = TypeVar("Task")


@cache
def _pool(process: int, helpers: int) -> pools.Executor:
    """Threads do not survive a fork, so each process has its own pool."""
    return pools.ThreadPoolExecutor(helpers, thread_name_prefix="dms-torch")


def run_all(function: Callable[[Task], None], tasks: Iterable[Task]) -> None:
    """Call ``function`` on every task. The calling thread takes its share."""
    waiting = deque(tasks)

    def drain() -> None:
        while True:
            try:
                task = waiting.popleft()
            except IndexError:
                return
            function(task)

    helpers = torch.get_num_threads() - 1
    wanted = min(helpers, len(waiting) - 1)
    futures = []
    # Once the main thread has ended, a pool takes no more work, and the caller does it all.
    with suppress(RuntimeError):
        for _ in range(wanted):
            futures.append(_pool(os.getpid(), helpers).submit(drain))
    try:
        drain()
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
