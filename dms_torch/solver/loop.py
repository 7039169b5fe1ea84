"""The loop that drives a step until each image has stopped, and the torch back end."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.model.energy import Problem, energy
from dms_torch.progress import progress_bar
from dms_torch.solver.iteration import State, start, step

SYNC_INTERVAL = 16
"""Iterations between two looks from the host at which images on a GPU are still running."""


class Stopping(NamedTuple):
    """Stop once an iteration changes Ψ by at most ``tol``, or after ``max_iter`` iterations.

    With ``tol = 0``, ``counts`` may give each image its own number, up to ``max_iter``.
    """

    tol: float
    max_iter: int
    counts: Tensor | None = None

    def running(self, done: int) -> Tensor | None:
        """Which images take another iteration after ``done`` of them. ``None`` means all."""
        return None if self.counts is None else self.counts > done

    def part(self, first: int, length: int) -> Stopping:
        """At most ``length`` of a known number of iterations, from number ``first`` on."""
        length = min(length, self.max_iter - first)
        counts = None if self.counts is None else (self.counts - first).clamp(0, length)
        return Stopping(0, length, counts)

    def as_run(self, iterations: Tensor) -> Stopping:
        """The rule that repeats a run in which the images took ``iterations``."""
        return self if self.tol == 0 else Stopping(0, int(iterations.max()), iterations)


class Run(NamedTuple):
    """What every back end returns."""

    state: State
    energy: Tensor
    iterations: Tensor
    converged: Tensor

    def cropped(self, problem: Problem) -> Run:
        """Without the margins that a blur adds."""
        parts = [problem.fidelity.crop(x) for x in self.state if x is not None]
        return Run(State(*parts), self.energy, self.iterations, self.converged)


Advance = Callable[[State, "Tensor | None"], "tuple[State, Tensor | None]"]
"""Take one step on the images marked running (``None``: all). May also return the new Ψ."""


def drive(problem: Problem, state: State, advance: Advance, stopping: Stopping) -> Run:
    """Iterate from ``state``. An image that has stopped no longer changes."""
    tol, max_iter, counts = stopping
    converged = problem.noisy.new_zeros(problem.noisy.shape[0], dtype=torch.bool)
    if tol == 0:
        state = repeat(state, advance, stopping)
        if counts is None:
            counts = torch.full_like(converged, max_iter, dtype=torch.int64)
        return Run(state, energy(problem, *state[:2]), counts, converged)

    interval = 1 if problem.noisy.device.type == "cpu" else SYNC_INTERVAL
    iterations = torch.zeros_like(converged, dtype=torch.int64)
    value = energy(problem, *state[:2])
    for done in _counting(max_iter, total=None):
        running = ~converged
        state, new_value = advance(state, running)
        if new_value is None:
            new_value = energy(problem, *state[:2])
        iterations = iterations + running
        converged = converged | ((new_value - value).abs() <= tol)
        value = torch.where(running, new_value, value)
        if (done + 1) % interval == 0 and converged.all():
            break
    return Run(state, value, iterations, converged)


def repeat(state: State, advance: Advance, stopping: Stopping) -> State:
    """Iterate from ``state`` for a known number of iterations."""
    _, max_iter, counts = stopping
    if counts is not None:  # one launch for all the iterations
        running = counts > torch.arange(max_iter, device=counts.device)[:, None]
    for done in _counting(max_iter, total=max_iter):
        state, _ = advance(state, None if counts is None else running[done])
    return state


def _counting(iterations: int, total: int | None) -> Iterable[int]:
    if torch.compiler.is_compiling():
        return range(iterations)
    return progress_bar(iter(range(iterations)), desc="Solving", unit=" iterations", total=total)


def where_running(running: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Take ``new`` for the running images and ``old`` for the others."""
    return torch.where(running.view(-1, *[1] * (new.ndim - 1)), new, old)


def step_running(problem: Problem, state: State, running: Tensor | None) -> State:
    """One plain iteration on the running images."""
    stepped = step(problem, state)
    if running is None:
        return stepped
    pairs = zip(stepped, state, strict=True)
    kept = [
        where_running(running, new, old)
        for new, old in pairs
        if new is not None and old is not None
    ]
    return State(*kept)


def run_plain(problem: Problem, stopping: Stopping, jacobians: bool) -> Run:
    """The torch back end: any device, any penalty, maps of β and λ."""
    return drive(problem, start(problem, jacobians), _plain(problem), stopping)


def resume_plain(problem: Problem, state: State | None, stopping: Stopping) -> State:
    """``backends.resume`` in plain torch."""
    return repeat(state or start(problem), _plain(problem), stopping)


def _plain(problem: Problem) -> Advance:
    return lambda state, running: (step_running(problem, state, running), None)
