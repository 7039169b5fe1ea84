"""The two steps of SL-PAM on one row, in place, with the Jacobians and the energy fused in.

All rows live in one flat work array. A row holds its planes side by side: the data ``z``, then
``u`` and ``e``, then (with Jacobians) their derivatives in β, then in λ. Differences are kept
unhalved here, so ``jump = 2·Du``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dms_torch.solver.iteration import ETA, GAMMA
from dms_torch.solver.kernels.simd import (
    inlined,
    lanes,
    load,
    shift_in,
    splat,
    store,
    total,
    where_positive,
    widen,
)

DIFFUSION = 1 / (4 * GAMMA)
"""``2β/c``, times the two halvings of ``DᵀD``."""


class Layout(NamedTuple):
    """Where things are in the work array, counted in elements."""

    height: int
    width: int
    channels: int
    groups: int  # edge fields: 1, or one for each channel
    fields: int  # 1, or 3 with Jacobians
    pitch: int  # from a plane to the next
    field_stride: int  # from a value to its derivative in β, and from that to the one in λ
    row_stride: int
    ring_mask: int  # row i is in slot i & ring_mask
    fluxes: int  # for each iteration in flight, the fluxes that enter its next row from above
    inside: int  # ones for the columns of the image, zeros for the padding


@inlined
def _jumps(work: np.ndarray, here: int, to_below: int) -> tuple[Any, Any, Any]:
    value = load(work, here)
    return value, load(work, here + to_below) - value, load(work, here + 1) - value


@inlined
def _inflow(work: np.ndarray, above: int, down: Any, left: Any, right: Any) -> Any:
    """The divergence of the fluxes. Leaves the downward one for the next row."""
    inflow = (down - load(work, above)) + (right - shift_in(left, right))
    store(work, above, down)
    return inflow


@inlined
def image_row(
    work: np.ndarray,
    layout: Layout,
    row: int,
    to_below: int,
    above: int,
    channel: int,
    beta: float,
    jacobians: bool,
) -> None:
    """The image step for one channel: ``u⁺ = z + c/(c + 1)·(ũ − z)``."""
    pitch, field = layout.pitch, layout.field_stride
    z = row + channel * pitch
    u = z + layout.channels * pitch
    e_down = row + (2 * layout.channels + (channel if layout.groups > 1 else 0)) * pitch
    e_right = e_down + layout.groups * pitch
    c = 2 * GAMMA * beta
    blend, d_blend = splat(work, c / (c + 1)), splat(work, 2 * GAMMA / (c + 1) ** 2)
    left = beta_left = lam_left = splat(work, 0)

    for j in range(0, layout.width, lanes(work)):
        value, down, right = _jumps(work, u + j, to_below)
        keep_down, keep_right = 1 - load(work, e_down + j), 1 - load(work, e_right + j)
        weights = keep_down * keep_down, keep_right * keep_right
        flux = weights[1] * right
        inflow = _inflow(work, above + j, weights[0] * down, left, flux)
        left = flux
        data = load(work, z + j)
        residual = (value - data) + DIFFUSION * inflow
        store(work, u + j, data + blend * residual)
        if jacobians:
            pulls = 2 * keep_down * down, 2 * keep_right * right
            at = u + j + field, e_down + j + field, e_right + j + field, above + j + pitch
            diffused, beta_left = _diffuse_tangent(work, at, to_below, weights, pulls, beta_left)
            store(work, at[0], blend * diffused + d_blend * residual)
            at = at[0] + field, at[1] + field, at[2] + field, at[3] + pitch
            diffused, lam_left = _diffuse_tangent(work, at, to_below, weights, pulls, lam_left)
            store(work, at[0], blend * diffused)

    for k in range(3 if jacobians else 1):
        repeat_last_column(work, u + k * field, layout.width)


@inlined
def _diffuse_tangent(
    work: np.ndarray, at: Any, to_below: int, weights: Any, pulls: Any, left: Any
) -> tuple[Any, Any]:
    """One derivative of ``ũ``, and of the rightward flux."""
    u, e_down, e_right, above = at
    value, down, right = _jumps(work, u, to_below)
    flux_down = weights[0] * down - pulls[0] * load(work, e_down)
    flux_right = weights[1] * right - pulls[1] * load(work, e_right)
    return value + DIFFUSION * _inflow(work, above, flux_down, left, flux_right), flux_right


@inlined
def repeat_last_column(work: np.ndarray, plane: int, width: int) -> None:
    """Make the last column's difference zero, which also cuts the padding off from the image."""
    work[np.uintp(plane + width)] = work[np.uintp(plane + width - 1)]


@inlined
def edge_row(
    work: np.ndarray,
    layout: Layout,
    row: int,
    to_below: int,
    group: int,
    sharing: int,
    beta: float,
    lam: float,
    jacobians: bool,
    with_energy: bool,
) -> float:
    """The edge step for the field that ``sharing`` channels share. Returns their part of Ψ.

    ``e⁺ = max(0, (s + ηe − λ/2β) / (s + η))``, with ``s``, ``η`` and ``λ/2β`` four times larger.
    """
    pitch, field = layout.pitch, layout.field_stride
    u = row + (layout.channels + group) * pitch
    e_down = row + (2 * layout.channels + group) * pitch
    e_right = e_down + layout.groups * pitch
    thresholds = splat(work, 2 * lam / beta), splat(work, -2 * lam / beta**2), splat(work, 2 / beta)
    zero = splat(work, 0)
    energy = widen(zero)

    for j in range(0, layout.width, lanes(work)):
        down = right = (zero, zero, zero)  # s, and half its derivatives in β and λ
        misfit = zero
        for here in range(u + j, u + j + sharing * pitch, pitch):
            value, jump_down, jump_right = _jumps(work, here, to_below)
            beta_down = beta_right = lam_down = lam_right = zero
            if jacobians:
                _, beta_down, beta_right = _jumps(work, here + field, to_below)
                _, lam_down, lam_right = _jumps(work, here + 2 * field, to_below)
            down = _add_products(down, jump_down, beta_down, lam_down)
            right = _add_products(right, jump_right, beta_right, lam_right)
            if with_energy:
                residual = value - load(work, here - layout.channels * pitch)
                misfit += residual * residual
        new_down = _update_edge(work, e_down + j, field, down, thresholds, jacobians)
        new_right = _update_edge(work, e_right + j, field, right, thresholds, jacobians)
        if with_energy:
            keep_down, keep_right = 1 - new_down, 1 - new_right
            rough = keep_down * keep_down * down[0] + keep_right * keep_right * right[0]
            pixels = 0.5 * misfit + beta / 4 * rough + lam * (new_down + new_right)
            energy += widen(where_positive(load(work, layout.inside + j), pixels))
    return total(energy) if with_energy else 0.0


@inlined
def _add_products(sums: Any, jump: Any, by_beta: Any, by_lam: Any) -> tuple[Any, Any, Any]:
    return sums[0] + jump * jump, sums[1] + jump * by_beta, sums[2] + jump * by_lam


@inlined
def _update_edge(
    work: np.ndarray, e: int, field: int, jump_sq: Any, thresholds: Any, jacobians: bool
) -> Any:
    inverse = 1 / (jump_sq[0] + 4 * ETA)
    excess = (jump_sq[0] - thresholds[0]) + 4 * ETA * load(work, e)
    inverse = where_positive(excess, inverse)  # a closed edge is zero, and so are its derivatives
    edge = excess * inverse
    store(work, e, edge)
    if jacobians:
        pull = 2 - 2 * edge
        by_beta = pull * jump_sq[1] + (4 * ETA * load(work, e + field) - thresholds[1])
        by_lam = pull * jump_sq[2] + (4 * ETA * load(work, e + 2 * field) - thresholds[2])
        store(work, e + field, by_beta * inverse)
        store(work, e + 2 * field, by_lam * inverse)
    return edge
