"""The two steps of SL-PAM on one row, in place, with the Jacobians and the energy fused in.

Differences are kept unscaled here: ``Du = jump / (2·step)``. Lanes beyond the last column hold
anything at all, and stencils keep it out of the image.

The paper's search amplifies rounding. Its results stay reproducible only as long as the order of
the operations on a plane, and which of them are fused, stay as they are.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from dms_torch.solver.iteration import ETA
from dms_torch.solver.kernels import jit
from dms_torch.solver.kernels.jit import Array, Value, Variable, fma, loop, only, when, where
from dms_torch.solver.kernels.layout import Layout, Numbers, Planes, Variant


class Tile(NamedTuple):
    """What all the rows of a task share."""

    variant: Variant
    layout: Layout
    planes: Planes
    work: Array
    width: Value
    numbers: Numbers
    scales: list[Value]  # 1/step², for each axis
    spans: list[Value]  # jump² over (Du)²

    @property
    def zero(self) -> Value:
        return jit.as_value(0, self.work.kind)

    def line(self, number: int) -> Array:
        return self.work + (self.layout.lines + number * self.layout.pitch)

    @property
    def has_next(self) -> Array:
        """The stencil of the columns that have another to their right."""
        return self.line(1)

    @property
    def core(self) -> Array:
        """The stencil of the columns whose results count."""
        return self.line(2)

    def columns(self) -> Iterator[Value]:
        return loop(0, self.width, self.work.kind.count)

    def channels(self, group: Value) -> Iterator[Value]:
        """Those that share an edge field."""
        sharing = 1 if self.variant.one_channel_each else self.layout.sharing
        return (group * sharing + k for k in loop(0, sharing))


class Row(NamedTuple):
    """A row at one iteration. The lists have an entry for each axis but the last."""

    tile: Tile
    start: Array
    level: Value
    to_next: list[Value]  # zero at the far end, which makes the jump zero
    has_previous: list[Value]
    flux_places: list[Value]

    def plane(self, place: Value, channel: Any = 0) -> Array:
        return self.start + (place + channel * self.tile.layout.pitch)

    def state(self, field: int = 0, new: bool = False) -> Value:
        """Only the adjoint keeps the old iterates, each in a place of its own."""
        kept = self.tile.variant.goal == "adjoint"
        return (self.level + int(new) if kept else field) * self.tile.layout.state_stride

    def image(self, channel: Value, field: int = 0, new: bool = False) -> Array:
        return self.plane(self.tile.planes.image + self.state(field, new), channel)

    def edges(self, group: Value, field: int = 0, new: bool = False) -> list[Array]:
        return self.directions(self.tile.planes.edges + self.state(field, new), group)

    def directions(self, place: Value, group: Value) -> list[Array]:
        groups, axes = self.tile.layout.groups, range(self.tile.variant.ndim)
        return [self.plane(place, axis * groups + group) for axis in axes]

    def jumps(self, plane: Array, j: Value) -> list[Value]:
        along = only(self.tile.has_next[j], (plane + 1)[j] - plane[j])
        return [(plane + offset)[j] - plane[j] for offset in self.to_next] + [along]

    def weight(self, name: str, j: Value) -> Value:
        """β, the damping or the threshold: from its map, or the image's own."""
        if self.tile.variant.maps:
            return self.plane(getattr(self.tile.planes, name))[j]
        return getattr(self.tile.numbers, name)

    def measured(self, channel: Value, j: Value, values: Any) -> Any:
        """``Mv``"""
        if not self.tile.variant.masked:
            return values
        return self.plane(self.tile.planes.mask, channel)[j] * values

    def gain(self, channel: Value, j: Value) -> Value:
        """``1 / (M + c)``"""
        return 1 / (self.weight("damping", j) + self.measured(channel, j, 1))


class Divergence:
    """Nets the fluxes along a row, and keeps each for the pixel that it flows into."""

    def __init__(self, row: Row, channel: Value, diffusion: int) -> None:
        tile, layout = row.tile, row.tile.layout
        number = (row.level * layout.channels + channel) * tile.variant.diffusions + diffusion
        places = [layout.fluxes + number * layout.flux_stride + x for x in row.flux_places]
        pairs = zip(row.has_previous, places, strict=True)
        self.entering = [tile.work + where(known, place, layout.lines) for known, place in pairs]
        self.leaving = [tile.work + place for place in places]
        self.left = Variable(tile.zero)

    def __call__(self, j: Value, fluxes: Sequence[Value]) -> list[Value]:
        previous = [line[j] for line in self.entering] + [jit.shift_in(self.left.value, fluxes[-1])]
        for line, flux in zip(self.leaving, fluxes, strict=False):
            line[j] = flux
        self.left.value = fluxes[-1]
        return [flux - before for flux, before in zip(fluxes, previous, strict=True)]


def dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    total = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        total = fma(a, b, total)
    return total


def image_row(row: Row, group: Value, channel: Value) -> None:
    """``u⁺ = z + c/(c + M)·(ũ − z)``, where ``ũ = u − (2β/c) Dᵀ((1 − e)² ⊙ Du)``."""
    tile, fields = row.tile, range(row.tile.variant.fields)
    images, edges = [row.image(channel, k) for k in fields], [row.edges(group, k) for k in fields]
    divergences, numbers = [Divergence(row, channel, k) for k in fields], tile.numbers
    for j in tile.columns():
        keeps, jumps = [1 - edge[j] for edge in edges[0]], row.jumps(images[0], j)
        weights, diffusion, blend = (
            [keep * keep for keep in keeps],
            numbers.diffusion,
            numbers.blend,
        )
        if tile.variant.maps:
            # In a map β belongs to the edge, and so to the flux.
            weights, c = [row.weight("beta", j) * x for x in weights], row.weight("damping", j)
            diffusion, blend = 0.5 / c, c * row.gain(channel, j)
        elif tile.variant.masked:
            blend = where(row.plane(tile.planes.mask, channel)[j] > 0, blend, 1)
        fluxes = [weight * jump for weight, jump in zip(weights, jumps, strict=True)]
        data = row.plane(tile.planes.noisy, channel)[j]
        residual = fma(diffusion, dot(tile.scales, divergences[0](j, fluxes)), images[0][j] - data)
        row.image(channel, new=True)[j] = fma(blend, residual, data)

        pulls = [2 * keep * jump for keep, jump in zip(keeps, jumps, strict=True)]
        for k in fields[1:]:
            parts = zip(weights, row.jumps(images[k], j), pulls, edges[k], strict=True)
            fluxes = [fma(weight, jump, -(pull * edge[j])) for weight, jump, pull, edge in parts]
            diffused = fma(diffusion, dot(tile.scales, divergences[k](j, fluxes)), images[k][j])
            if k == 1:
                slope = row.measured(channel, j, numbers.blend_by_beta)
                images[k][j] = fma(slope, residual, blend * diffused)
            else:
                images[k][j] = blend * diffused


def jump_products(row: Row, group: Value, j: Value) -> list[list[Value]]:
    """For each field and axis, the new image's jump times the field's, summed over the channels."""
    variant = row.tile.variant
    sums = [[Variable(row.tile.zero) for _ in range(variant.ndim)] for _ in range(variant.fields)]
    for channel in row.tile.channels(group):
        jumps = [row.jumps(row.image(channel, k, new=True), j) for k in range(variant.fields)]
        for totals, field in zip(sums, jumps, strict=True):
            for total, jump, other in zip(totals, jumps[0], field, strict=True):
                total.value = fma(jump, other, total.value)
    return [[total.value for total in totals] for totals in sums]


def edge_row(row: Row, group: Value, scored: Value | None, energy: Array) -> None:
    """``e⁺ = max(0, (s + ηe − λ/2β) / (s + η))``. If ``scored``, adds its Ψ to ``energy[0]``."""
    tile, fields = row.tile, range(row.tile.variant.fields)
    old, new = [row.edges(group, k) for k in fields], row.edges(group, new=True)
    slopes = tile.numbers.threshold_by_beta, tile.numbers.threshold_by_lam
    sums = Variable(jit.widen(tile.zero))
    for j in tile.columns():
        threshold, products, edges = row.weight("threshold", j), jump_products(row, group, j), []
        for axis, span in enumerate(tile.spans):
            jump_sq, inertia = products[0][axis], ETA * span
            excess = fma(inertia, old[0][axis][j], jump_sq - threshold * span)
            # A closed edge is zero, and so are its derivatives.
            inverse = where(excess > 0, 1 / (jump_sq + inertia), 0)
            edges.append(excess * inverse)
            new[axis][j] = edges[-1]
            for k, slope in zip(fields[1:], slopes, strict=False):
                change = fma(inertia, old[k][axis][j], -(span * slope))
                old[k][axis][j] = fma(fma(-2, edges[-1], 2), products[k][axis], change) * inverse
        if scored is not None:
            with when(scored):
                pixels = _energy(row, group, j, edges, products[0])
                sums.value += jit.widen(only(tile.core[j], pixels))
    if scored is not None:
        with when(scored):
            energy[0] += jit.total(sums.value)


def _residual(row: Row, channel: Value, j: Value) -> Value:
    return row.image(channel)[j] - row.plane(row.tile.planes.noisy, channel)[j]


def _energy(row: Row, group: Value, j: Value, edges: list[Value], jump_sq: list[Value]) -> Value:
    tile, beta, misfit = row.tile, row.weight("beta", j), Variable(row.tile.zero)
    for channel in row.tile.channels(group):
        residual = _residual(row, channel, j)
        misfit.value = fma(row.measured(channel, j, residual), residual, misfit.value)
    lam = 2 * beta * row.weight("threshold", j) if tile.variant.maps else tile.numbers.lam
    weights = [(1 - e) * (1 - e) * scale for e, scale in zip(edges, tile.scales, strict=True)]
    rough = dot(weights[::-1], jump_sq[::-1])
    smooth = fma(beta / 4, rough, 0.5 * misfit.value)
    return fma(lam, sum(edges[1:], edges[0]), smooth)


def project_row(row: Row, sums: Array) -> None:
    """With ``x`` the residual ``r = u − z`` and then its derivatives, add ``⟨x, weights·r⟩`` to
    the first three sums and ``⟨x, probes⟩`` to the last three."""
    tile, fields = row.tile, range(row.tile.variant.fields)
    totals = {3 * onto + k: Variable(jit.widen(tile.zero)) for onto in (0, 1) for k in fields}
    for channel in loop(0, tile.layout.channels):
        for j in tile.columns():
            residual = _residual(row, channel, j)
            values = [residual, *(row.image(channel, k)[j] for k in fields[1:])]
            weights, probes = (
                row.plane(x, channel)[j] for x in (tile.planes.weights, tile.planes.probes)
            )
            for place, total in totals.items():
                product = (
                    values[place % 3] * probes if place >= 3 else values[place] * residual * weights
                )
                total.value += jit.widen(only(tile.core[j], product))
    for place, total in totals.items():
        sums[place] += jit.total(total.value)
