"""One iteration in Triton, with the Jacobians and the energy fused in.

A pixel's edge step needs the new image at the pixel, below it and to its right. Each program
computes all three instead of waiting for its neighbours: the loads come from cache, and the
iteration is bound by memory, not arithmetic.
"""

# Triton reads annotations as types of its own, so the kernels' arguments have none.
# ruff: noqa: ANN001, ANN201, ANN202
# mypy: ignore-errors

import triton
import triton.language as tl


@triton.jit
def neighbours(plane, at, i, j, height, width, mask):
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
def edges_around(plane, to_rightward, at, i, j, width, mask):
    up = tl.load(plane + at - width, mask=mask & (i > 0), other=0.0)
    down = tl.load(plane + at, mask=mask, other=0.0)
    left = tl.load(plane + to_rightward + at - 1, mask=mask & (j > 0), other=0.0)
    right = tl.load(plane + to_rightward + at, mask=mask, other=0.0)
    return up, down, left, right


@triton.jit
def weight(weights, item, kind, at, area, mask, MAPS: tl.constexpr):
    """Kind 0 is β, 1 the damping ``c`` and 2 the threshold ``λ/2β``."""
    if MAPS:
        value = tl.load(weights + (3 * item + kind) * area + at, mask=mask, other=1.0)
    else:
        value = tl.load(weights + 3 * item + kind)
    return value


@triton.jit
def betas_around(weights, item, at, i, j, width, area, mask, MAPS: tl.constexpr):
    """β of the four edges that touch a pixel."""
    own = weight(weights, item, 0, at, area, mask, MAPS)
    up = weight(weights, item, 0, at - width, area, mask & (i > 0), MAPS)
    left = weight(weights, item, 0, at - 1, area, mask & (j > 0), MAPS)
    return up, own, left, own


@triton.jit
def _image_step(
    planes, sizes, i, j, mask, MASKED: tl.constexpr, MAPS: tl.constexpr, JACOBIANS: tl.constexpr
):
    """The new ``u`` at (i, j), its derivatives in β and λ, and its squared misfit."""
    noisy, measured, image, edges, d_image, d_edges, weights = planes
    item, height, width, area, to_rightward, image_size, edges_size = sizes
    at = i * width + j
    u = neighbours(image, at, i, j, height, width, mask)
    e = edges_around(edges, to_rightward, at, i, j, width, mask)
    betas = betas_around(weights, item, at, i, j, width, area, mask, MAPS)
    data = tl.load(noisy + at, mask=mask, other=0.0)
    known = tl.load(measured + at, mask=mask, other=1.0) if MASKED else 1
    gain = 1 / (weight(weights, item, 1, at, area, mask, MAPS) + known)
    force = known * (data - u[0])
    for side in tl.static_range(4):
        force += betas[side] / 2 * (1 - e[side]) * (1 - e[side]) * u[side + 1]
    value = u[0] + gain * force
    residual = known * (value - data)
    by_beta = gain * residual / betas[1]
    by_lam = tl.zeros_like(value)
    if JACOBIANS:
        for k in tl.static_range(2):
            d_u = neighbours(d_image + k * image_size, at, i, j, height, width, mask)
            d_e = edges_around(d_edges + k * edges_size, to_rightward, at, i, j, width, mask)
            d_force = -known * d_u[0]
            for side in tl.static_range(4):
                keep = 1 - e[side]
                d_force += betas[side] * keep * (keep * d_u[side + 1] / 2 - u[side + 1] * d_e[side])
            if k == 0:
                by_beta += d_u[0] + gain * d_force
            else:
                by_lam += d_u[0] + gain * d_force
    return value, by_beta, by_lam, residual * residual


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
    image,
    edges,
    d_image,
    d_edges,
    new_image,
    new_edges,
    new_d_image,
    new_d_edges,
    energies,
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
    JACOBIANS: tl.constexpr,
    ENERGY: tl.constexpr,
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

    eta = tl.load(eta_holder)
    beta = weight(weights, item, 0, at, area, live, MAPS)
    threshold = weight(weights, item, 2, at, area, live, MAPS)
    image_size, edges_size = GROUPS * SHARING * area, 2 * GROUPS * area
    sizes = (item, height, width, area, GROUPS * area, image_size, edges_size)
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
            measured + first,
            image + first,
            edges + e_first,
            d_image + d_first,
            d_edges + d_e_first,
            weights,
        )
        here = _image_step(planes, sizes, i, j, live, MASKED, MAPS, JACOBIANS)
        below = _image_step(planes, sizes, i + 1, j, has_down, MASKED, MAPS, JACOBIANS)
        after = _image_step(planes, sizes, i, j + 1, has_right, MASKED, MAPS, JACOBIANS)
        down = _add_products(down, below, here, has_down)
        right = _add_products(right, after, here, has_right)
        _write(new_image, image, first + at, here[0], running, inside)
        if JACOBIANS:
            _write(new_d_image, d_image, d_first + at, here[1], running, inside)
            _write(new_d_image, d_image, d_first + image_size + at, here[2], running, inside)
        energy += here[3] / 2

    lam = 2 * beta * threshold
    d_threshold = (-threshold / beta, 1 / (2 * beta))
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
