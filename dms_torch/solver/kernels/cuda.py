"""The Triton back end: one launch for each iteration, and two for each that is reversed."""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any

import torch
import triton
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.solver import adjoint
from dms_torch.solver.iteration import ETA, State, damping, start
from dms_torch.solver.kernels.cuda_reverse import reverse_edges, reverse_image
from dms_torch.solver.kernels.cuda_steps import iterate
from dms_torch.solver.kernels.memory import address, materialised
from dms_torch.solver.loop import Run, Stopping, drive, repeat

BLOCK_PIXELS = 256


class _Launcher:
    """The arguments that all the kernels share. On the CPU they need Triton's interpreter."""

    def __init__(self, problem: Problem) -> None:
        noisy, mask = materialised(problem.noisy).contiguous(), problem.fidelity.mask
        if not noisy.is_cuda and isinstance(iterate, triton.JITFunction):
            raise ValueError(
                f"The triton back end needs CUDA, but noisy is on {noisy.device}. "
                'Pass backend="auto".'
            )
        address(noisy, noisy.dtype, noisy.device.type)  # the other buffers are torch's results
        batch, _, self.groups, height, width = problem.edges_shape
        shape = (batch, 1, height, width) if problem.has_maps else (batch, 1, 1, 1)
        weights = problem.beta, damping(problem), problem.lam / (2 * problem.beta)
        self.noisy, self.blocks = noisy, batch * triton.cdiv(height * width, BLOCK_PIXELS)
        self.everyone = noisy.new_ones(batch, dtype=torch.uint8)
        self.shared = (
            noisy,
            noisy if mask is None else mask.expand_as(noisy).contiguous(),
            torch.cat([x.expand(shape) for x in weights], dim=1).contiguous(),
            noisy.new_full((1,), ETA),  # a Python float would arrive as float32
            *(height, width, self.groups, noisy.shape[1] // self.groups),
            *(mask is not None, problem.has_maps, BLOCK_PIXELS),
        )

    def __call__(
        self, kernel: Any, programs: int, buffers: Any, running: Tensor | None, *flags: bool
    ) -> None:
        # The pointers of absent buffers are never followed, but must still be pointers.
        buffers = [self.noisy if x is None else materialised(x) for x in buffers]
        buffers.append(self.everyone if running is None else running.view(torch.uint8))
        noisy = self.noisy
        with torch.cuda.device(noisy.device) if noisy.is_cuda else contextlib.nullcontext():
            kernel[(programs,)](*buffers, *self.shared, *flags)

    def step(
        self, state: State, running: Tensor | None, with_energy: bool
    ) -> tuple[State, Tensor | None]:
        state = State(*[x.contiguous() for x in state if x is not None])
        new = State(*[torch.empty_like(x) for x in state if x is not None])
        programs, jacobians = self.blocks * self.groups, state.image_jacobian is not None
        energies = self.noisy.new_empty(programs, dtype=torch.float64)
        self(iterate, programs, (*state, *new, energies), running, jacobians, with_energy)
        return new, energies.view(len(self.noisy), -1).sum(1) if with_energy else None


def run(problem: Problem, stopping: Stopping, jacobians: bool) -> Run:
    """Solve a batch."""
    advance = partial(_Launcher(problem).step, with_energy=stopping.tol > 0)
    return drive(problem, start(problem, jacobians), advance, stopping)


def resume(problem: Problem, state: State | None, stopping: Stopping) -> State:
    """Run a known number of iterations from ``state``, or from the start."""
    advance = partial(_Launcher(problem).step, with_energy=False)
    return repeat(state or start(problem), advance, stopping)


class Stretches(adjoint.Stretches):
    """The plain reverse pass, with fused steps."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem._replace(noisy=problem.noisy.contiguous()))
        self.launch = _Launcher(self.problem)

    def step(self, state: State, running: Tensor | None) -> State:
        return self.launch.step(state, running, with_energy=False)[0]

    def reverse_step(
        self, old: State, new: State, to: adjoint.Adjoint, running: Tensor | None
    ) -> adjoint.Adjoint:
        launch, incoming = self.launch, (to.image.contiguous(), to.edges.contiguous())
        to_force, to_image, to_edges = map(torch.empty_like, (new.image, new.image, new.edges))
        buffers = old.image, *new[:2], *incoming, to_force, to_edges
        launch(
            reverse_edges, launch.blocks, (*buffers, to.noisy, to.damping, to.threshold), running
        )
        launch(
            reverse_image, launch.blocks, (*old[:2], to_force, to_image, to_edges, to.beta), running
        )
        return to._replace(image=to_image, edges=to_edges)
