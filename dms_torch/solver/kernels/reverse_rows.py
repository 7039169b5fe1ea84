"""The adjoint of ``rows``: the two steps backwards, on the iterates that the forward steps kept."""

from __future__ import annotations

from dms_torch.solver.iteration import ETA
from dms_torch.solver.kernels.jit import Value, fma, where
from dms_torch.solver.kernels.rows import Divergence, Row, dot, jump_products


def reverse_edge_row(row: Row, group: Value) -> None:
    """Back through the edge step, and through the division that ends the image step.

    Afterwards the plane ``to_image`` holds the gradient to the image step's force.
    """
    tile, planes = row.tile, row.tile.planes
    edges, to_edges = row.edges(group, new=True), row.directions(planes.to_edges, group)
    to_jump_sq = [tile.line(3 + axis) for axis in range(tile.variant.ndim)]
    for j in tile.columns():
        to_excess = []
        for axis, jump_sq in enumerate(jump_products(row, group, j)[0]):
            edge, inertia = edges[axis][j], ETA * tile.spans[axis]
            to_excess.append(where(edge > 0, to_edges[axis][j] / (jump_sq + inertia), 0))
            to_edges[axis][j] = inertia * to_excess[-1]
            to_jump_sq[axis][j] = (1 - edge) * to_excess[-1]
        row.plane(planes.to_threshold)[j] -= dot(tile.spans, to_excess)

    for channel in tile.channels(group):
        old, new = row.image(channel), row.image(channel, new=True)
        to_image, divergence = row.plane(planes.to_image, channel), Divergence(row, channel, 1)
        for j in tile.columns():
            pairs = zip(to_jump_sq, row.jumps(new, j), strict=True)
            nets = divergence(j, [line[j] * jump for line, jump in pairs])
            to_force = fma(-2, sum(nets[1:], nets[0]), to_image[j]) * row.gain(channel, j)
            to_image[j] = to_force
            row.plane(planes.to_noisy, channel)[j] += row.measured(channel, j, to_force)
            row.plane(planes.to_damping)[j] -= to_force * (new[j] - old[j])


def reverse_image_row(row: Row, group: Value, channel: Value) -> None:
    """Back through the force of the image step. The diffusion is its own adjoint."""
    tile, planes = row.tile, row.tile.planes
    edges, to_edges = row.edges(group), row.directions(planes.to_edges, group)
    to_image, divergence = row.plane(planes.to_image, channel), Divergence(row, channel, 2)
    scales = [scale / 2 for scale in tile.scales]
    for j in tile.columns():
        beta, keeps = row.weight("beta", j), [1 - edge[j] for edge in edges]
        pulls = [keep * jump for keep, jump in zip(keeps, row.jumps(to_image, j), strict=True)]
        nets = divergence(j, [beta * keep * pull for keep, pull in zip(keeps, pulls, strict=True)])
        parts = zip(scales, pulls, row.jumps(row.image(channel), j), strict=True)
        shares = [scale * pull * jump for scale, pull, jump in parts]
        to_image[j] = fma(row.weight("damping", j), to_image[j], dot(scales, nets))
        row.plane(planes.to_beta)[j] -= dot(keeps, shares)
        for to_edge, share in zip(to_edges, shares, strict=True):
            to_edge[j] = fma(2 * beta, share, to_edge[j])
