"""The Numba back end: shares images and bands among threads, and calls the sweeps.

How an image is cut up depends on its shape alone, so no result depends on the thread count or on
the rest of the batch.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.progress import progress_bar
from dms_torch.solver.iteration import State
from dms_torch.solver.kernels import sweeps
from dms_torch.solver.kernels.rows import Layout
from dms_torch.solver.kernels.simd import VECTOR_BYTES
from dms_torch.solver.kernels.threads import run_all
from dms_torch.solver.loop import Run, Stopping

WHOLE_PIXELS = 200_000
"""Up to this size one thread solves an image on its own."""
TASK_UPDATES = 5_000_000
"""Pixel updates, some milliseconds' worth, to hand to a thread at a time."""
BAND_ROWS = 256
BAND_DEPTH = 14
"""Iterations in flight over a band. With two rows more, they fill a ring of 16."""


def run_numba(problem: Problem, stopping: Stopping, jacobians: bool) -> Run:
    """Solve a batch on the CPU."""
    batch = _Batch(problem, stopping, jacobians)
    count, channels, height, width = problem.noisy.shape
    planes = channels + 2 * batch.groups
    states = np.empty((count, batch.fields * planes * height * width), batch.noisy.dtype)
    outcomes = [(0.0, 0, False)] * count

    def solve_small(index: int) -> None:
        outcomes[index] = batch.solve_whole(index, states[index])

    if height * width <= WHOLE_PIXELS or height < 8 * BAND_DEPTH:
        run_all(solve_small, range(count))
    else:
        outcomes = [batch.solve_in_bands(index, states[index]) for index in range(count)]

    values = torch.from_numpy(states).view(count, batch.fields, planes, height, width)
    images, edges = values[:, :, :channels], values[:, :, channels:].unflatten(2, (2, -1))
    parts = [images[:, 0], edges[:, 0]] + ([images[:, 1:], edges[:, 1:]] if jacobians else [])
    energy, iterations, converged = (
        torch.from_numpy(np.array(x)) for x in zip(*outcomes, strict=True)
    )
    return Run(State(*(part.contiguous() for part in parts)), energy, iterations, converged)


def project_numba(
    problem: Problem, stopping: Stopping, jacobians: bool, weights: Tensor, probes: Tensor
) -> Tensor:
    """Solve a batch and return only the sums that ``solver.backends.project`` describes."""
    batch = _Batch(problem, stopping, jacobians)
    count, planes = len(probes), (batch.noisy, _flat(weights), _flat(probes))
    parameters, limits = np.array(batch.parameters), np.array(batch.limits, np.int64)
    sums = np.zeros((count, 2, batch.fields))
    wanted = max(torch.get_num_threads(), int(limits.sum()) * planes[0].shape[1] // TASK_UPDATES)
    tasks = min(count, wanted)

    def solve(task: int) -> None:
        own = slice(task * count // tasks, (task + 1) * count // tasks)
        arguments = tuple(x[own] for x in planes), parameters[own], batch.tol, limits[own]
        sweeps.solve_and_project(*batch.workspace(), *arguments, sums[own])

    run_all(solve, range(tasks))
    return torch.from_numpy(sums)


def _flat(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.detach().numpy()).reshape(len(values), -1)


class _Batch:
    """A problem in the form that the sweeps take."""

    def __init__(self, problem: Problem, stopping: Stopping, jacobians: bool) -> None:
        self.noisy = _flat(problem.noisy)
        self.shape = problem.noisy.shape[1:]
        self.groups, self.fields = problem.edges_shape[2], 3 if jacobians else 1
        betas, lams = problem.beta.flatten().tolist(), problem.lam.flatten().tolist()
        self.parameters = list(zip(betas, lams, strict=True))
        self.tol = float(stopping.tol)
        counts = stopping.counts
        self.limits = [stopping.max_iter] * len(betas) if counts is None else counts.tolist()

    def workspace(self, ring: int | None = None) -> tuple[np.ndarray, Layout]:
        """An aligned work array for the whole image, or for a ring of rows (a power of two)."""
        channels, height, width = self.shape
        lanes = VECTOR_BYTES // self.noisy.itemsize
        # An odd number of vectors keeps the planes from competing for the same cache sets.
        pitch = (width // lanes + 1 | 1) * lanes
        field_stride = (channels + 2 * self.groups) * pitch
        row_stride = channels * pitch + self.fields * field_stride
        fluxes = (ring or height) * row_stride
        inside = fluxes + (ring or sweeps.WHOLE_DEPTH) * channels * self.fields * pitch
        memory = np.empty(inside + pitch + lanes, self.noisy.dtype)
        work = memory[-memory.ctypes.data % VECTOR_BYTES // memory.itemsize :]
        work[inside : inside + width], work[inside + width :] = 1, 0
        sizes = height, width, channels, self.groups, self.fields
        mask = ring - 1 if ring else -1
        return work, Layout(*sizes, pitch, field_stride, row_stride, mask, fluxes, inside)

    def solve_whole(self, index: int, result: np.ndarray) -> tuple[float, int, bool]:
        settings = self.parameters[index], self.tol, self.limits[index]
        return sweeps.solve_whole(*self.workspace(), self.noisy[index], result, *settings)

    def solve_in_bands(self, index: int, result: np.ndarray) -> tuple[float, int, bool]:
        """Run rounds of several iterations. A round that overshoots the stop is run again."""
        limit = self.limits[index]
        energies = [self.parameters[index][1] * 2 * self.groups * math.prod(self.shape[1:])]
        source, target, spare = result[:0], result, np.empty_like(result)
        done, converged = 0, False
        bar = progress_bar(desc="Solving", unit=" iterations")
        while done < limit and not converged:
            depth = min(limit - done, _likely_remaining(energies, self.tol))
            with_energy = self.tol > 0 or done + depth == limit
            new = self._round(index, source, target, depth, with_energy)
            stops = np.flatnonzero(np.abs(np.diff(new, prepend=energies[-1])) <= self.tol)
            converged = self.tol > 0 and len(stops) > 0
            if converged and stops[0] + 1 < depth:
                depth = int(stops[0]) + 1
                self._round(index, source, target, depth, with_energy=False)
            energies += new[:depth].tolist()
            done += depth
            source, target, spare = target, spare, target
            bar.update(depth)
        bar.close()
        if source is not result:
            result[:] = source
        return energies[-1], done, converged

    def _round(
        self, index: int, source: np.ndarray, target: np.ndarray, depth: int, with_energy: bool
    ) -> np.ndarray:
        height = self.shape[1]
        count = 2 * math.ceil(height / (2 * BAND_ROWS))
        energies = np.zeros((count, depth))
        noisy, parameters = self.noisy[index], self.parameters[index]

        def sweep(k: int) -> None:
            band = k * height // count, (k + 1) * height // count
            work, layout = self.workspace(ring=BAND_DEPTH + 2)
            own = np.zeros(depth)  # neighbouring rows of `energies` would share a cache line
            sweeps.sweep_band(
                work, layout, noisy, source, target, band, parameters, own, with_energy
            )
            energies[k] = own

        run_all(sweep, range(count))
        return energies.sum(0)


def _likely_remaining(energies: list[float], tol: float) -> int:
    """How deep to make the next round, supposing that Ψ keeps settling geometrically."""
    if tol == 0 or len(energies) < 3:
        return BAND_DEPTH
    earlier, latest = np.abs(np.diff(energies[-3:]))
    if not tol < latest < earlier:
        return BAND_DEPTH
    return min(BAND_DEPTH, math.ceil(math.log(tol / latest) / math.log(latest / earlier)))
