"""Calling the CPU kernel: filling in its tables, and sharing the tasks among threads."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.solver.iteration import GAMMA, damping
from dms_torch.solver.kernels import jit
from dms_torch.solver.kernels.layout import OUTCOME_SIZE, Addresses, Numbers, Transfer, Variant
from dms_torch.solver.kernels.memory import address, materialised
from dms_torch.solver.kernels.sweeps import solve_tasks
from dms_torch.solver.kernels.threads import run_all
from dms_torch.solver.kernels.workspace import CACHE_LINE, Workspace, lay_out

TASK_UPDATES = 5_000_000
"""Pixel updates, some milliseconds' worth, to hand to a thread at a time."""
SHORT_UPDATES = 200_000
"""Fewer are done before another thread has woken."""
LONG_UPDATES = 200_000_000
"""A thread that may be busy for longer, some tenths of a second, must be open to Ctrl-C."""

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
        self.edges_shape, maps = problem.edges_shape, problem.has_maps
        self.shapes = noisy.shape, (len(noisy), 1, *self.size), self.edges_shape
        features = self.edges_shape[2] == self.channels, mask is not None, maps, jacobians
        self.variant = Variant(noisy.element_size(), lattice.ndim, *features, goal)
        self.data, beta, lam = {"noisy": noisy}, problem.beta, problem.lam
        if mask is not None:
            self.data["mask"] = mask.to(noisy.dtype).expand_as(noisy)
        if maps:
            weights = {"beta": beta, "damping": damping(problem), "threshold": lam / (2 * beta)}
            self.data |= {
                name: x.to(noisy.dtype).expand_as(noisy[:, :1]) for name, x in weights.items()
            }
            # Of the numbers only Ψ at the start, λ for every edge, is then used.
            means = lam.detach().flatten(1).numpy().mean(1, np.float64)
            beta = lam = torch.from_numpy(means)
        edges, stiffest = math.prod(self.edges_shape[1:]), GAMMA * lattice.norm_squared
        pairs = zip(*(x.flatten().expand(len(noisy)).tolist() for x in (beta, lam)), strict=True)
        self.numbers = np.array([_numbers(b, x, stiffest, edges) for b, x in pairs])

    def start(self) -> Arrays:
        """``iteration.start``, without its memory."""
        noisy = self.problem.noisy
        state = {"image": noisy, "edges": _uniform(1, self.edges_shape, noisy.dtype)}
        for name, values in list(state.items()) if self.variant.jacobians else ():
            shape = values.shape[0], 2, *values.shape[1:]
            state[f"{name}_jacobian"] = _uniform(0, shape, noisy.dtype)
        return state

    def __call__(
        self, images: range, counts: list[int], sweep: Sweep, reads: Arrays, writes: Arrays
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take each image through its count of iterations.

        Returns for each image and tile the outcome, and Ψ after each iteration of the last sweep.
        """
        variant, streams = self.variant, max(counts) <= sweep.depth and sweep.tol < 0
        shape = self.channels, self.edges_shape[2], self.size
        space = lay_out(variant, *shape, sweep.tile or self.size, sweep.depth, streams)
        tasks = np.empty((len(images), len(space.tiles), 2 + space.tiles.shape[1]), np.int64)
        tasks.T[0], tasks.T[1], tasks[..., 2:] = images, counts, space.tiles
        energies, outcomes = (np.zeros((*tasks.shape[:2], n)) for n in (sweep.depth, OUTCOME_SIZE))
        constants = np.array([sweep.tol, sweep.each_energy, *self.problem.lattice.steps])
        reads = {name: _readable(x, variant.ndim) for name, x in (self.data | reads).items()}
        transfers = [self._transfers(arrays, space) for arrays in (reads, writes)]
        aborted = np.zeros(1, np.int64)
        inputs = space.slots, *transfers, tasks, constants, aborted, self.numbers
        tables = *inputs, energies, outcomes
        addresses = Addresses(*[table.ctypes.data for table in tables], *map(len, transfers))
        header = np.array([*space.layout, *space.planes, *addresses], np.int64)

        kernel, count = jit.compiled(solve_tasks, variant, 4), len(images) * len(space.tiles)
        pixels = self.channels * math.prod(self.size)
        updates = sum(counts) * pixels
        takers = min(torch.get_num_threads(), 1 + updates * variant.fields // SHORT_UPDATES)
        shares = min(count, max(takers, updates // TASK_UPDATES))
        idle: list[np.ndarray] = []

        def solve(share: int, _buffers: object = (reads, writes, tables)) -> None:
            try:
                work = idle.pop()
            except IndexError:
                work = np.empty(space.bytes + CACHE_LINE, np.uint8)
            aligned = -(-work.ctypes.data // CACHE_LINE) * CACHE_LINE
            first, stop = share * count // shares, (share + 1) * count // shares
            kernel(aligned, header.ctypes.data, first, stop)
            idle.append(work)

        is_long = sweep.tile is None and max(counts) * pixels * variant.fields > LONG_UPDATES
        run_all(solve, range(shares), partial(aborted.fill, 1) if is_long else None)
        return outcomes, energies

    def _transfers(self, arrays: Arrays, space: Workspace) -> np.ndarray:
        noisy, ndim, table = self.problem.noisy, self.variant.ndim, list[int]()
        for name, array in arrays.items():
            kind = name.removesuffix("_jacobian")
            for field, values in enumerate(array.unbind(1), 1) if kind != name else [(0, array)]:
                shape, strides = values.shape, values.stride()
                if shape not in self.shapes:
                    raise ValueError(f"{name} has shape {tuple(shape)}, which does not fit noisy.")
                # Directions and edge fields make one axis of planes.
                plane_stride = strides[1 if shape[-ndim - 1] == 1 else -ndim - 1]
                place = getattr(space.planes, kind) + field * space.layout.state_stride
                planes = math.prod(shape[1:-ndim])
                outer = strides[0], plane_stride, strides[-ndim], strides[-2]
                table += Transfer(address(values, noisy.dtype), planes, place, *outer)
        return np.array(table, np.int64).reshape(-1, len(Transfer._fields))


def _numbers(beta: float, lam: float, stiffest: float, edges: int) -> Numbers:
    beta = beta or math.nan  # one that has underflowed is reported with the energy
    c, threshold = stiffest * beta, lam / (2 * beta)
    blends = c / (c + 1), stiffest / ((c + 1) * (c + 1))
    thresholds = threshold, -threshold / beta, 0.5 / beta
    return Numbers(beta, lam, c, 0.5 / stiffest, *blends, *thresholds, lam * edges)


@lru_cache(64)
def _uniform(value: int, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.full(shape[-1:], value, dtype=dtype, device="cpu").expand(shape)


def _readable(values: Tensor, ndim: int) -> Tensor:
    """Most views, such as blocks and broadcasts, can be read where they lie."""
    values = materialised(values)
    shape, strides = values.shape[-ndim - 2 :], values.stride()[-ndim - 2 :]
    one_axis_of_planes = values.ndim == ndim + 2 or strides[0] == shape[1] * strides[1]
    return values if strides[-1] == 1 and one_axis_of_planes else values.contiguous()
