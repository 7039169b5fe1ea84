"""Calling the CPU kernel: cutting images into tiles, laying out the work, sharing it among threads.

How an image is cut up depends on its shape alone, so no result depends on the thread count or on
the rest of the batch.
"""

from __future__ import annotations

import copy
import math
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.solver.iteration import GAMMA, damping
from dms_torch.solver.kernels import jit
from dms_torch.solver.kernels.layout import (
    OUTCOME_SIZE,
    Extent,
    Layout,
    Planes,
    Transfer,
    Variant,
)
from dms_torch.solver.kernels.sweeps import solve_tasks
from dms_torch.solver.kernels.threads import run_all

CACHE_LINE = 64
TASK_UPDATES = 5_000_000
"""Pixel updates, some milliseconds' worth, to hand to a thread at a time."""

Arrays = dict[str, Tensor]
"""Tensors under the names of their ``Planes``, or of their derivatives: ``"image_jacobian"``."""


class Sweep(NamedTuple):
    """How to run the tasks of one call."""

    depth: int  # iterations in flight
    tile: tuple[int, ...] | None = None  # the largest core; an image is one tile without it
    each_energy: bool = False
    tol: float = -1.0


class Launcher:
    """A problem in the form that the kernel takes."""

    def __init__(self, problem: Problem, jacobians: bool, goal: str) -> None:
        noisy, mask, lattice = problem.noisy, problem.fidelity.mask, problem.lattice
        self.problem, self.size, self.channels = problem, noisy.shape[2:], noisy.shape[1]
        self.groups, maps = problem.edges_shape[2], problem.has_maps
        features = self.groups == self.channels, mask is not None, maps, jacobians
        self.variant = Variant(noisy.element_size(), lattice.ndim, *features, goal)
        self.data = {"noisy": noisy}
        if mask is not None:
            self.data["mask"] = mask.expand_as(noisy)
        if maps:
            threshold = problem.lam / (2 * problem.beta)
            weights = {"beta": problem.beta, "damping": damping(problem), "threshold": threshold}
            self.data |= {name: x.expand_as(noisy[:, :1]) for name, x in weights.items()}
        # With maps these are means, of which only Ψ at the start, λ for every edge, is used.
        beta, lam = (
            x.detach().numpy().reshape(len(noisy), -1).mean(1, np.float64) for x in problem[1:3]
        )
        first_energy = lam * math.prod(problem.edges_shape[1:])
        numbers = beta, GAMMA * lattice.norm_squared * beta, lam / (2 * beta), first_energy
        self.numbers = np.array(numbers).T.copy()

    def with_goal(self, goal: str) -> Launcher:
        twin = copy.copy(self)
        twin.variant = self.variant._replace(goal=goal)
        return twin

    def start(self) -> Arrays:
        """``iteration.start``, without its memory."""
        noisy, shape = self.problem.noisy, self.problem.edges_shape
        state = {"image": noisy, "edges": noisy.new_ones(shape[-1]).expand(shape)}
        if self.variant.jacobians:
            zeros = noisy.new_zeros(shape[-1])
            state |= {
                f"{k}_jacobian": zeros.expand(len(x), 2, *x.shape[1:]) for k, x in state.items()
            }
        return state

    def __call__(
        self, images: range, counts: list[int], sweep: Sweep, reads: Arrays, writes: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take each image through its count of iterations.

        Returns for each image its outcome, and Ψ after each iteration of its last sweep.
        """
        variant, depth = self.variant, sweep.depth
        halo = (2 if variant.goal == "adjoint" else 1) * (depth + 1)
        tiles = _tiles(self.size, sweep.tile or self.size, halo)
        tasks = np.empty((len(images), len(tiles), 2 + tiles[0].size), np.int64)
        tasks[..., 0], tasks[..., 1] = np.array([images, counts])[..., None]
        tasks[..., 2:] = tiles.reshape(len(tiles), -1)
        slabs, rows, width = tiles[..., 1].max(0).tolist()

        # An odd number of cache lines keeps the planes from competing for the same cache sets.
        pitch = (-(-width * variant.itemsize // CACHE_LINE) | 1) * CACHE_LINE // variant.itemsize
        reads = {name: _readable(x, variant.ndim) for name, x in (self.data | reads).items()}
        planes, state_stride, row_stride = self._planes(reads, pitch, depth)
        ring = min(slabs, halo + 1) if max(counts) <= depth and sweep.tol < 0 else slabs
        fluxes, flux_stride = ring * rows * row_stride, (rows + variant.ndim - 2) * pitch
        lines = fluxes + depth * self.channels * variant.diffusions * flux_stride
        work_bytes = (lines + (3 + variant.ndim) * pitch) * variant.itemsize

        count = len(images) * len(tiles)
        energies, outcomes = np.zeros((count, depth)), np.zeros((count, OUTCOME_SIZE))
        transfers = [self._transfers(x, planes, state_stride) for x in (reads, writes)]
        slots = np.arange(slabs, dtype=np.int64) % ring * (rows * row_stride)
        constants = np.array([sweep.tol, *self.problem.lattice.steps])
        tables = slots, *transfers, tasks, constants, self.numbers, energies, outcomes
        layout = Layout(
            *(self.channels, self.groups, self.channels // self.groups),
            *(depth, halo, sweep.each_energy),
            *(pitch, state_stride, row_stride, fluxes, flux_stride, lines),
            *map(len, transfers),
            *(table.ctypes.data for table in tables),
        )
        header, kernel = (
            np.array([*layout, *planes], np.int64),
            jit.compiled(solve_tasks, variant, 4),
        )
        updates = sum(counts) * self.channels * math.prod(self.size)
        shares = min(count, max(torch.get_num_threads(), updates // TASK_UPDATES))
        spare: list[np.ndarray] = []

        def solve(share: int) -> None:
            try:
                work = spare.pop()
            except IndexError:
                work = np.empty(work_bytes + CACHE_LINE, np.uint8)
            aligned = -(-work.ctypes.data // CACHE_LINE) * CACHE_LINE
            kernel(
                aligned, header.ctypes.data, share * count // shares, (share + 1) * count // shares
            )
            spare.append(work)

        run_all(solve, range(shares))
        outcomes = outcomes.reshape(len(images), len(tiles), -1)
        return outcomes[:, 0], energies.reshape(len(images), len(tiles), depth).sum(1)

    def _planes(self, reads: Arrays, pitch: int, depth: int) -> tuple[Planes, int, int]:
        """The planes' places, the stride between states, and the length of a row."""
        ndim = self.variant.ndim
        counts = [reads[x].shape[1:-ndim].numel() if x in reads else 0 for x in Planes._fields]
        planes = Planes(*accumulate((count * pitch for count in counts[:-1]), initial=0))
        state_stride = (self.channels + ndim * self.groups) * pitch
        states = depth + 1 if self.variant.goal == "adjoint" else self.variant.fields
        return planes, state_stride, planes.image + states * state_stride

    def _transfers(self, arrays: Arrays, planes: Planes, state_stride: int) -> np.ndarray:
        table, ndim = [], self.variant.ndim
        for name, array in arrays.items():
            kind = name.removesuffix("_jacobian")
            for field, values in enumerate(array.unbind(1), 1) if kind != name else [(0, array)]:
                strides, count = values.stride(), values.shape[1:-ndim].numel()
                # Directions and edge fields make one axis of planes.
                plane_stride = strides[1 if values.shape[-ndim - 1] == 1 else -ndim - 1]
                place = getattr(planes, kind) + field * state_stride
                outer = strides[0], plane_stride, strides[-ndim], strides[-2]
                table.append(Transfer(values.data_ptr(), count, place, *outer))
        return np.array(table, np.int64)


def _readable(values: Tensor, ndim: int) -> Tensor:
    """Most views, such as blocks and broadcasts, can be read where they lie."""
    shape, strides = values.shape[-ndim - 2 :], values.stride()[-ndim - 2 :]
    one_axis_of_planes = values.ndim == ndim + 2 or strides[0] == shape[1] * strides[1]
    return values if strides[-1] == 1 and one_axis_of_planes else values.contiguous()


def _tiles(size: tuple[int, ...], largest: tuple[int, ...], halo: int) -> np.ndarray:
    """The extents of nearly equal tiles, as ``(tiles, 3, 4)``."""
    axes = []
    for length, most in zip(size, largest, strict=True):
        count, extents = -(-length // most), []
        for k in range(count):
            start, stop = k * length // count, (k + 1) * length // count
            origin, end = max(0, start - halo), min(length, stop + halo)
            extents.append(Extent(origin, end - origin, start - origin, stop - origin))
        axes.append(extents)
    if len(axes) == 2:
        axes.insert(1, [Extent(0, 1, 0, 1)])
    return np.array(list(product(*axes)), np.int64)
