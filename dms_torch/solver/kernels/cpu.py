"""The CPU back end: solving, projecting and reversing, in sweeps that suit the image's size."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.progress import progress_bar
from dms_torch.solver import adjoint
from dms_torch.solver.iteration import State
from dms_torch.solver.kernels.launch import Arrays, Launcher, Sweep
from dms_torch.solver.loop import Run, Stopping

WHOLE_PIXELS = 200_000
"""Up to this size one thread solves an image on its own, in one piece."""
TILE = {2: (384, 2048), 3: (128, 64, 512)}
"""The largest core of a tile. Larger ones waste less on their halos, but fall out of the cache."""
DEPTH = {2: 24, 3: 8}
"""Iterations in flight. More of them save trips to memory, but widen the halo and the ring."""
REVERSE_DEPTH = {2: 20, 3: 4}
"""The same for the adjoint, which keeps every iterate of the slabs in flight."""


def run(problem: Problem, stopping: Stopping, jacobians: bool) -> Run:
    """Solve a batch."""
    launch = Launcher(problem, jacobians, "state")
    state, outcomes = _solve(launch, launch.start(), stopping)
    energy, iterations, converged = torch.from_numpy(outcomes[:, :3].T.copy())
    return Run(State(**state), energy, iterations.long(), converged.bool())


def resume(problem: Problem, state: State | None, stopping: Stopping) -> State:
    """Run a known number of iterations from ``state``, or from the start."""
    launch = Launcher(problem, state is not None and state.image_jacobian is not None, "state")
    return State(**_solve(launch, _arrays(launch, state), stopping)[0])


def project(
    problem: Problem, stopping: Stopping, jacobians: bool, weights: Tensor, probes: Tensor
) -> Tensor:
    """Solve a batch and return only the sums that ``solver.backends.project`` describes."""
    launch, noisy = Launcher(problem, jacobians, "sums"), problem.noisy
    onto = {"weights": weights, "probes": probes}
    reads = launch.start() | {name: x.to(noisy).expand_as(noisy) for name, x in onto.items()}
    sums = _solve_whole(launch, reads, {}, stopping)[:, 3:].reshape(-1, 2, 3)
    return torch.from_numpy(sums[..., : launch.variant.fields])


class Stretches(adjoint.Stretches):
    """A stretch is one sweep, which keeps its iterates only for the slabs in flight."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.launch = Launcher(problem, False, "adjoint")

    @cached_property
    def launch_forward(self) -> Launcher:
        return Launcher(self.problem, False, "state")

    def length(self, total: int) -> int:
        longest = max(REVERSE_DEPTH[self.problem.lattice.ndim], super().length(total) // 2)
        return math.ceil(total / math.ceil(total / longest))

    def forward(self, state: State | None, stopping: Stopping) -> State:
        return State(**_solve(self.launch_forward, _arrays(self.launch, state), stopping)[0])

    def reverse(
        self, state: State | None, stopping: Stopping, carried: adjoint.Adjoint
    ) -> adjoint.Adjoint:
        launch, images = self.launch, range(len(self.problem.noisy))
        reads = {f"to_{name}": values for name, values in carried._asdict().items()}
        # The sums may change in place: what a tile reads of another's, it never uses.
        writes = reads | _empty_like({name: reads[name] for name in ("to_image", "to_edges")})
        sweep = Sweep(stopping.max_iter, _tile(launch, stopping.max_iter * 2))
        launch(images, _counts(stopping, images), sweep, reads | _arrays(launch, state), writes)
        return adjoint.Adjoint(*writes.values())


def _arrays(launch: Launcher, state: State | None) -> Arrays:
    if state is None:
        return launch.start()
    return {name: values for name, values in state._asdict().items() if values is not None}


def _empty_like(arrays: Arrays) -> Arrays:
    """NumPy asks for huge pages, which spares a large array most of its page faults."""
    kinds = {torch.float32: np.float32, torch.float64: np.float64}
    return {k: torch.from_numpy(np.empty(x.shape, kinds[x.dtype])) for k, x in arrays.items()}


def _counts(stopping: Stopping, images: range) -> list[int]:
    counts = stopping.counts
    return [stopping.max_iter] * len(images) if counts is None else counts.tolist()


def _tile(launch: Launcher, halo: int) -> tuple[int, ...] | None:
    if math.prod(launch.size) <= WHOLE_PIXELS:
        return None
    size, sides = launch.size, list(TILE[len(launch.size)])
    if all(length <= side for length, side in zip(size, sides, strict=True)):
        sides[size.index(max(size))] = -(-max(size) // 2)  # or one thread would do it all
    return tuple(max(side, 2 * halo) for side in sides)


def _solve(launch: Launcher, start: Arrays, stopping: Stopping) -> tuple[Arrays, np.ndarray]:
    state = _empty_like(start)
    if _tile(launch, 0) is None:
        return state, _solve_whole(launch, start, state, stopping)
    counts = _counts(stopping, range(len(launch.numbers)))
    outcomes = [
        _solve_in_tiles(launch, image, start, state, stopping.tol, count)
        for image, count in enumerate(counts)
    ]
    return state, np.array(outcomes)


def _solve_whole(launch: Launcher, reads: Arrays, writes: Arrays, stopping: Stopping) -> np.ndarray:
    images = range(len(launch.numbers))
    sweep = Sweep(min(stopping.max_iter, DEPTH[len(launch.size)]))
    if stopping.tol > 0:
        sweep = Sweep(1, each_energy=True, tol=stopping.tol)
    return launch(images, _counts(stopping, images), sweep, reads, writes)[0][:, 0]


def _solve_in_tiles(
    launch: Launcher, image: int, source: Arrays, result: Arrays, tol: float, limit: int
) -> tuple[float, int, bool]:
    """Run rounds of several iterations. A round that overshoots the stop is run again."""
    deepest, energies = DEPTH[len(launch.size)], [launch.numbers[image, -1]]
    # Every image finds the one spare at its own index.
    spare = _empty_like({name: values[:1] for name, values in result.items()})
    spare = {name: values.expand_as(result[name]) for name, values in spare.items()}
    # With a known count, the rounds are equal and the last lands in the result.
    rounds = max(1, math.ceil(limit / deepest))
    target, other = (result, spare) if rounds % 2 else (spare, result)

    def sweep(depth: int) -> np.ndarray:
        settings = Sweep(depth, _tile(launch, depth), each_energy=tol > 0)
        return launch(range(image, image + 1), [depth], settings, source, target)[1][0].sum(0)

    done, converged = 0, False
    with progress_bar(desc="Solving", unit=" iterations", total=None if tol else limit) as bar:
        while not converged and (done < limit or source is not other):
            depth = min(limit - done, _likely_remaining(energies, tol, math.ceil(limit / rounds)))
            new = sweep(depth)
            stops = np.flatnonzero(np.abs(np.diff(new, prepend=energies[-1])) <= tol)
            converged = tol > 0 and len(stops) > 0
            if converged and stops[0] + 1 < depth:
                depth = int(stops[0]) + 1
                sweep(depth)
            energies += new[:depth].tolist()
            done += depth
            source, target, other = target, other, target
            bar.update(depth)
    if source is spare:
        for name, values in result.items():
            values[image] = spare[name][image]
    return energies[-1], done, converged


def _likely_remaining(energies: list[float], tol: float, most: int) -> int:
    """How deep to make the next round, supposing that Ψ keeps settling geometrically."""
    if tol == 0 or len(energies) < 3:
        return most
    earlier, latest = np.abs(np.diff(energies[-3:]))
    if not tol < latest < earlier:
        return most
    return min(most, math.ceil(math.log(tol / latest) / math.log(latest / earlier)))
