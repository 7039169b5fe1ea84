"""One iteration backwards in Triton, as two launches: the second reads its neighbours' results.

A program takes a block of pixels through all the channels, so that it alone adds to their sums.
The gradients of an image that has stopped pass through unchanged.
"""

# Triton reads annotations as types of its own, so the kernels' arguments have none.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: ignore-errors

import triton
import triton.language as tl

from dms_torch.solver.kernels.cuda_steps import betas_around, edges_around, neighbours, weight


@triton.jit
def _locate(running_flags, height, width, BLOCK: tl.constexpr):
    area = height.to(tl.int64) * width
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(area, BLOCK)
    item, at = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    inside = at < area
    return (
        item,
        area,
        at,
        at // width,
        at % width,
        inside,
        inside & (tl.load(running_flags + item) != 0),
    )


@triton.jit
def _add(pointers, values, mask):
    tl.store(pointers, tl.load(pointers, mask=mask, other=0.0) + values, mask=mask)


@triton.jit
def _to_excess(to_edge, edge, jump_sq, eta):
    """The gradient to ``s + ηe − λ/2β``. A closed edge has none."""
    return tl.where(edge > 0, to_edge / (jump_sq / 4 + eta), 0.0)


@triton.jit(do_not_specialize=["height", "width"])
def reverse_edges(
    old_image,
    image,
    edges,
    to_image,
    to_edges,
    to_force,
    to_old_edges,
    to_noisy,
    to_damping,
    to_threshold,
    running_flags,
    noisy,
    measured,
    weights,
    eta_holder,
    height,
    width,
    GROUPS: tl.constexpr,
    SHARING: tl.constexpr,
    MASKED: tl.constexpr,
    MAPS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Back through the edge step, and through the division that ends the image step."""
    item, area, at, i, j, inside, live = _locate(running_flags, height, width, BLOCK)
    eta, damping = tl.load(eta_holder), weight(weights, item, 1, at, area, live, MAPS)
    zero = tl.zeros((BLOCK,), noisy.dtype.element_ty)
    for_damping = zero
    for_threshold = zero
    for group in range(GROUPS):
        first, e_first = (
            (item * GROUPS + group) * SHARING * area,
            (2 * item * GROUPS + group) * area,
        )
        s = (zero, zero, zero, zero)
        for channel in range(SHARING):
            u = neighbours(image + first + channel * area, at, i, j, height, width, live)
            s = (s[0] + u[1] * u[1], s[1] + u[2] * u[2], s[2] + u[3] * u[3], s[3] + u[4] * u[4])
        e = edges_around(edges + e_first, GROUPS * area, at, i, j, width, live)
        to_e = edges_around(to_edges + e_first, GROUPS * area, at, i, j, width, inside)
        to_excess = (
            _to_excess(to_e[0], e[0], s[0], eta),
            _to_excess(to_e[1], e[1], s[1], eta),
            _to_excess(to_e[2], e[2], s[2], eta),
            _to_excess(to_e[3], e[3], s[3], eta),
        )
        for direction in tl.static_range(2):
            passed = tl.where(live, eta * to_excess[2 * direction + 1], to_e[2 * direction + 1])
            tl.store(to_old_edges + e_first + direction * GROUPS * area + at, passed, mask=inside)
        for_threshold -= to_excess[1] + to_excess[3]

        for channel in range(SHARING):
            plane = first + channel * area
            u = neighbours(image + plane, at, i, j, height, width, live)
            grad = tl.load(to_image + plane + at, mask=inside, other=0.0)
            for side in tl.static_range(4):
                grad -= (1 - e[side]) * to_excess[side] * u[side + 1] / 2
            known = tl.load(measured + plane + at, mask=live, other=1.0) if MASKED else 1
            grad = tl.where(live, grad / (damping + known), grad)
            tl.store(to_force + plane + at, grad, mask=inside)
            _add(to_noisy + plane + at, known * grad, live)
            for_damping -= grad * (u[0] - tl.load(old_image + plane + at, mask=live, other=0.0))
    _add(to_damping + item * area + at, for_damping, live)
    _add(to_threshold + item * area + at, for_threshold, live)


@triton.jit(do_not_specialize=["height", "width"])
def reverse_image(
    image,
    edges,
    to_force,
    to_image,
    to_edges,
    to_beta,
    running_flags,
    noisy,
    measured,
    weights,
    eta_holder,
    height,
    width,
    GROUPS: tl.constexpr,
    SHARING: tl.constexpr,
    MASKED: tl.constexpr,
    MAPS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """Back through the force of the image step. The diffusion is its own adjoint."""
    item, area, at, i, j, inside, live = _locate(running_flags, height, width, BLOCK)
    betas = betas_around(weights, item, at, i, j, width, area, live, MAPS)
    damping = weight(weights, item, 1, at, area, live, MAPS)
    zero = tl.zeros((BLOCK,), noisy.dtype.element_ty)
    for_beta = zero
    for group in range(GROUPS):
        first, e_first = (
            (item * GROUPS + group) * SHARING * area,
            (2 * item * GROUPS + group) * area,
        )
        e = edges_around(edges + e_first, GROUPS * area, at, i, j, width, live)
        products = (zero, zero)
        for channel in range(SHARING):
            plane = first + channel * area
            t = neighbours(to_force + plane, at, i, j, height, width, inside)
            u = neighbours(image + plane, at, i, j, height, width, live)
            grad = damping * t[0]
            for side in tl.static_range(4):
                grad += betas[side] / 2 * (1 - e[side]) * (1 - e[side]) * t[side + 1]
            tl.store(to_image + plane + at, tl.where(live, grad, t[0]), mask=inside)
            products = (products[0] + t[2] * u[2], products[1] + t[4] * u[4])
        for direction in tl.static_range(2):
            keep = 1 - e[2 * direction + 1]
            share = keep * products[direction]
            _add(to_edges + e_first + direction * GROUPS * area + at, betas[1] * share, live)
            for_beta -= keep * share / 2
    _add(to_beta + item * area + at, for_beta, live)
