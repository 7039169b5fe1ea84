"""A thread pool for the serial kernels, sized by ``torch.get_num_threads()``.

Numba's own ``parallel=True`` is unsafe in a torch program: its OpenMP layer kills forked
``DataLoader`` workers, and its workqueue layer aborts when called from two threads.
"""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Task = TypeVar("Task")


@cache
def _pool(process: int, helpers: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own pool."""
    return ThreadPoolExecutor(helpers, thread_name_prefix="dms-torch")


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
    futures = [_pool(os.getpid(), helpers).submit(drain) for _ in range(wanted)]
    try:
        drain()
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
