"""Measuring a call's time and its peak memory."""

from __future__ import annotations

import ctypes
import gc
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

import torch

_STATUS, _RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")
_TURNS = 8

Value = TypeVar("Value")


class Measurement(NamedTuple):
    value: Any
    seconds: float
    peak_bytes: float


@dataclass
class Slow:
    """A call that takes so long that a smaller one warms up for it."""

    call: Callable[[], Any]
    warm_up: Callable[[], Any]

    def __call__(self) -> Any:
        return self.call()


def measure(*calls: Callable[[], Any], budget: float, device: str = "cpu") -> list[Measurement]:
    """For each call, the median of as many runs as fit the budget, after one to warm up.

    The calls take turns, so that a change in the machine's speed does not bend their ratios.
    """
    for call in calls:
        _time(call.warm_up if isinstance(call, Slow) else call)
    firsts = [_watched(call, device) for call in calls]
    times = [[first.seconds] for first in firsts]
    for turn in range(1, _TURNS + 1):
        for call, own in zip(calls, times, strict=True):
            while sum(own) < budget * turn / _TURNS:
                own.append(_time(call)[1])
    return [x._replace(seconds=median(own)) for x, own in zip(firsts, times, strict=True)]


def on_threads(count: int, call: Callable[[], Value]) -> Callable[[], Value]:
    """``call``, with torch's thread count set while it runs."""

    def limited() -> Value:
        before = torch.get_num_threads()
        torch.set_num_threads(count)
        try:
            return call()
        finally:
            torch.set_num_threads(before)

    return limited


def _time(call: Callable[[], Value]) -> tuple[Value, float]:
    start = time.perf_counter()
    value = call()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return value, time.perf_counter() - start


def _watched(call: Callable[[], Any], device: str) -> Measurement:
    runs: list[tuple[Any, float]] = []
    peak = peak_bytes(lambda: runs.append(_time(call)), device)
    return Measurement(*runs[0], peak)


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
