"""The Triton back end: one launch for each iteration, with the Jacobians and the energy fused in.

A pixel's edge step needs the new image at the pixel, below it and to its right. Each program
computes all three instead of waiting for its neighbours: the loads come from cache, and the
iteration is bound by memory, not arithmetic.
"""

# Triton reads annotations as types of its own, so the kernels' arguments have none.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: ignore-errors

import contextlib

import torch
import triton
import triton.language as tl
from torch import Tensor

from dms_torch.model.energy import Problem
from dms_torch.solver.iteration import ETA, GAMMA, State, start
from dms_torch.solver.loop import Run, Stopping, drive

BLOCK_PIXELS = 256


@triton.jit
def _neighbours(plane, at, i, j, height, width, mask):
    """A value and its differences to the four neighbours, zero where there is none."""
    value = tl.load(plane + at, mask=mask, other=0.0)
    has_up, has_down = mask & (i > 0), mask & (i < height - 1)
    has_left, has_right = mask & (j > 0), mask & (j < width - 1)
    up = tl.where(has_up, tl.load(plane + at - width, mask=has_up, other=0.0) - value, 0.0)
    down = tl.where(has_down, tl.load(plane + at + width, mask=has_down, other=0.0) - value, 0.0)
    left = tl.where(has_left, tl.load(plane + at - 1, mask=has_left, other=0.0) - value, 0.0)
    right = tl.where(has_right, tl.load(plane + at + 1, mask=has_right, other=0.0) - value, 0.0)
    return value, up, down, left, right


@triton.jit
def _edges_around(plane, to_rightward, at, i, j, width, mask):
    up = tl.load(plane + at - width, mask=mask & (i > 0), other=0.0)
    down = tl.load(plane + at, mask=mask, other=0.0)
    left = tl.load(plane + to_rightward + at - 1, mask=mask & (j > 0), other=0.0)
    right = tl.load(plane + to_rightward + at, mask=mask, other=0.0)
    return up, down, left, right


@triton.jit
def _image_step(planes, strides, constants, i, j, height, width, mask, JACOBIANS: tl.constexpr):
    """The new ``u`` at (i, j), and its derivatives in β and λ."""
    noisy, image, edges, d_image, d_edges = planes
    to_rightward, image_size, edges_size = strides
    diffusion, blend, d_blend = constants
    at = i * width + j
    value, up, down, left, right = _neighbours(image, at, i, j, height, width, mask)
    e_up, e_down, e_left, e_right = _edges_around(edges, to_rightward, at, i, j, width, mask)
    keep = (1 - e_up, 1 - e_down, 1 - e_left, 1 - e_right)
    pull = (keep[0] * up, keep[1] * down, keep[2] * left, keep[3] * right)
    inflow = keep[0] * pull[0] + keep[1] * pull[1] + keep[2] * pull[2] + keep[3] * pull[3]
    data = tl.load(noisy + at, mask=mask, other=0.0)
    residual = value - data + diffusion * inflow
    by_beta = d_blend * residual
    by_lam = tl.zeros_like(residual)
    if JACOBIANS:
        for k in tl.static_range(2):
            d_u = _neighbours(d_image + k * image_size, at, i, j, height, width, mask)
            d_e = _edges_around(d_edges + k * edges_size, to_rightward, at, i, j, width, mask)
            d_inflow = tl.zeros_like(residual)
            for side in tl.static_range(4):
                d_inflow += keep[side] * keep[side] * d_u[side + 1] - 2 * pull[side] * d_e[side]
            if k == 0:
                by_beta += blend * (d_u[0] + diffusion * d_inflow)
            else:
                by_lam += blend * (d_u[0] + diffusion * d_inflow)
    return data + blend * residual, by_beta, by_lam


@triton.jit
def _write(target, source, at, value, running, mask):
    """Store a new value, or copy the old one for an image that has stopped."""
    old = tl.load(source + at, mask=mask & (running == 0), other=0.0)
    tl.store(target + at, tl.where(running != 0, value, old), mask=mask)


@triton.jit
def _add_products(sums, there, here, mask):
    """Add ``(Du)²`` and half its two derivatives."""
    jump = tl.where(mask, there[0] - here[0], 0.0) / 4
    return (
        sums[0] + jump * (there[0] - here[0]),
        sums[1] + jump * (there[1] - here[1]),
        sums[2] + jump * (there[2] - here[2]),
    )


# Triton would turn a size of 1 into a constant, which has no `.to`.
@triton.jit(do_not_specialize=["height", "width"])
def iterate(
    noisy,
    image,
    edges,
    d_image,
    d_edges,
    new_image,
    new_edges,
    new_d_image,
    new_d_edges,
    parameters,
    running_flags,
    energies,
    height,
    width,
    GROUPS: tl.constexpr,
    SHARING: tl.constexpr,
    JACOBIANS: tl.constexpr,
    ENERGY: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """One iteration on a block of pixels of one edge field, and on the channels that share it."""
    area = height.to(tl.int64) * width
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(area, BLOCK)
    item, group = program // blocks // GROUPS, program // blocks % GROUPS
    at = program % blocks * BLOCK + tl.arange(0, BLOCK)
    i, j, inside = at // width, at % width, at < area
    running = tl.load(running_flags + item)
    live = inside & (running != 0)
    has_down, has_right = live & (i < height - 1), live & (j < width - 1)

    # Python floats would arrive as float32, so every constant comes from a tensor.
    row = parameters + 5 * item
    beta, lam, eta = tl.load(row), tl.load(row + 1), tl.load(row + 2)
    diffusion, c = tl.load(row + 3), tl.load(row + 4)
    constants = (diffusion, c / (c + 1), c / (beta * (c + 1) * (c + 1)))
    image_size, edges_size = GROUPS * SHARING * area, 2 * GROUPS * area
    strides = (GROUPS * area, image_size, edges_size)
    e_first = item * edges_size + group * area
    d_e_first = e_first + item * edges_size

    zero = tl.zeros((BLOCK,), noisy.dtype.element_ty)
    down = (zero, zero, zero)
    right = (zero, zero, zero)
    energy = zero
    for channel in range(SHARING):
        first = item * image_size + (group * SHARING + channel) * area
        d_first = first + item * image_size
        planes = (
            noisy + first,
            image + first,
            edges + e_first,
            d_image + d_first,
            d_edges + d_e_first,
        )
        here = _image_step(planes, strides, constants, i, j, height, width, live, JACOBIANS)
        below = _image_step(
            planes, strides, constants, i + 1, j, height, width, has_down, JACOBIANS
        )
        after = _image_step(
            planes, strides, constants, i, j + 1, height, width, has_right, JACOBIANS
        )
        down = _add_products(down, below, here, has_down)
        right = _add_products(right, after, here, has_right)
        _write(new_image, image, first + at, here[0], running, inside)
        if JACOBIANS:
            _write(new_d_image, d_image, d_first + at, here[1], running, inside)
            _write(new_d_image, d_image, d_first + image_size + at, here[2], running, inside)
        if ENERGY:
            residual = here[0] - tl.load(noisy + first + at, mask=live, other=0.0)
            energy += residual * residual / 2

    threshold = lam / (2 * beta)
    d_threshold = (-threshold / beta, threshold / lam)
    for direction in tl.static_range(2):
        jump_sq = down if direction == 0 else right
        offset = direction * GROUPS * area + at
        old = tl.load(edges + e_first + offset, mask=live, other=0.0)
        excess = jump_sq[0] + eta * old - threshold
        inverse = tl.where(excess > 0, 1 / (jump_sq[0] + eta), 0.0)
        edge = excess * inverse
        _write(new_edges, edges, e_first + offset, edge, running, inside)
        energy += beta * (1 - edge) * (1 - edge) * jump_sq[0] + lam * edge
        if JACOBIANS:
            for k in tl.static_range(2):
                where = d_e_first + k * edges_size + offset
                d_old = tl.load(d_edges + where, mask=live, other=0.0)
                d_edge = (2 * (1 - edge) * jump_sq[k + 1] + eta * d_old - d_threshold[k]) * inverse
                _write(new_d_edges, d_edges, where, d_edge, running, inside)
    if ENERGY:
        tl.store(energies + program, tl.sum(tl.where(live, energy, 0.0).to(tl.float64)))


def run(problem: Problem, stopping: Stopping, jacobians: bool) -> Run:
    """Solve a batch on a GPU, or on the CPU in Triton's interpreter."""
    noisy = problem.noisy.contiguous()
    if not noisy.is_cuda and isinstance(iterate, triton.JITFunction):
        raise ValueError(
            f'The triton back end needs CUDA, but noisy is on {noisy.device}. Pass backend="auto".'
        )
    batch, _, groups, height, width = problem.edges_shape
    beta, lam = problem.beta.flatten(), problem.lam.flatten()
    eta, diffusion = (torch.full_like(beta, x) for x in (ETA, 1 / (4 * GAMMA)))
    parameters = torch.stack([beta, lam, eta, diffusion, 2 * GAMMA * beta], dim=1)
    programs = batch * groups * triton.cdiv(height * width, BLOCK_PIXELS)
    energies = noisy.new_empty(programs, dtype=torch.float64)
    everyone = noisy.new_ones(batch, dtype=torch.uint8)
    with_energy = stopping.tol > 0

    first = start(problem._replace(noisy=noisy.clone()), jacobians)
    spare = State(*(torch.empty_like(x) for x in first if x is not None))

    def advance(state: State, running: Tensor | None) -> tuple[State, Tensor | None]:
        nonlocal spare
        target, spare = spare, state
        # Without Jacobians their pointers are never followed, but must still be pointers.
        buffers = [noisy if x is None else x for x in (*state, *target)]
        flags = everyone if running is None else running.view(torch.uint8)
        shape = height, width, groups, noisy.shape[1] // groups
        iterate[(programs,)](
            noisy,
            *buffers,
            parameters,
            flags,
            energies,
            *shape,
            jacobians,
            with_energy,
            BLOCK_PIXELS,
        )
        return target, energies.view(batch, -1).sum(1) if with_energy else None

    with torch.cuda.device(noisy.device) if noisy.is_cuda else contextlib.nullcontext():
        return drive(problem, first, advance, stopping)
