"""Sweeps down the rows of an image, with several iterations in flight.

Iteration ``t + 1`` follows one row behind iteration ``t``, so a row goes through all of them while
it is in cache. A small image stays whole in the work array until it is solved. A large one is cut
into bands, which stream through a ring of rows.
"""

from __future__ import annotations

import numpy as np

from dms_torch.solver.kernels.rows import Layout, edge_row, image_row, repeat_last_column
from dms_torch.solver.kernels.simd import (
    FLUSH_DENORMALS,
    inlined,
    kernel,
    lanes,
    load,
    routine,
    splat,
    store,
    swap_float_mode,
    total,
    widen,
)

WHOLE_DEPTH = 8
"""Iterations in flight over a whole image, when their number is known."""


@inlined
def _slot(layout: Layout, i: int) -> int:
    return (i & layout.ring_mask) * layout.row_stride


@inlined
def _advance_as(
    work: np.ndarray,
    layout: Layout,
    front: int,
    band: tuple[int, int],
    parameters: tuple[float, float],
    energies: np.ndarray,
    jacobians: bool,
    with_energy: bool,
    sharing: int,
) -> None:
    (top, bottom), (beta, lam) = band, parameters
    depth, last = len(energies), layout.height - 1
    flux_stride = layout.fields * layout.pitch
    for level in range(depth):
        # What the band's own rows need of the halo shrinks by a row with each iteration.
        first = max(0, top - (depth - level))
        end = min(layout.height, bottom + (depth - level))
        i = front - 1 - level
        if first <= i < end:
            row, to_below = _slot(layout, i), _slot(layout, min(i + 1, last)) - _slot(layout, i)
            for channel in range(layout.channels):
                above = layout.fluxes + (level * layout.channels + channel) * flux_stride
                if i == first:
                    _fill(work, above, flux_stride, 0)
                image_row(work, layout, row, to_below, above, channel, beta, jacobians)
        i -= 1
        if first <= i and (i + 1 < end or i == last == end - 1):
            row, to_below = _slot(layout, i), _slot(layout, min(i + 1, last)) - _slot(layout, i)
            for group in range(layout.groups):
                part = edge_row(
                    work, layout, row, to_below, group, sharing, beta, lam, jacobians, with_energy
                )
                if with_energy and top <= i < bottom:
                    energies[level] += part


@routine
def _advance(
    work: np.ndarray,
    layout: Layout,
    front: int,
    band: tuple[int, int],
    parameters: tuple[float, float],
    energies: np.ndarray,
    with_energy: bool,
) -> None:
    """Move each of ``len(energies)`` iterations on by one row, the first just behind ``front``."""
    sharing = layout.channels // layout.groups
    # Constant flags let LLVM build a loop for each common case, with nothing that it doesn't need.
    if layout.fields == 1 and sharing == 1:
        _advance_as(work, layout, front, band, parameters, energies, False, with_energy, 1)
    elif layout.fields == 1:
        _advance_as(work, layout, front, band, parameters, energies, False, with_energy, sharing)
    elif sharing == 1:
        _advance_as(work, layout, front, band, parameters, energies, True, with_energy, 1)
    else:
        _advance_as(work, layout, front, band, parameters, energies, True, with_energy, sharing)


@inlined
def _fill(work: np.ndarray, first: int, count: int, value: int) -> None:
    for at in range(first, first + count, lanes(work)):
        store(work, at, splat(work, value))


@routine
def _copy(source: np.ndarray, first: int, target: np.ndarray, to: int, count: int) -> None:
    whole = count - count % lanes(source)
    for j in range(0, whole, lanes(source)):
        store(target, to + j, load(source, first + j))
    for j in range(whole, count):
        target[to + j] = source[first + j]


@inlined
def _read_plane(work: np.ndarray, layout: Layout, plane: int, source: np.ndarray, at: int) -> None:
    whole = layout.width - layout.width % lanes(work)
    _fill(work, plane + whole, layout.pitch - whole, 0)
    _copy(source, at, work, plane, layout.width)
    repeat_last_column(work, plane, layout.width)


@routine
def _read_row(
    work: np.ndarray, layout: Layout, i: int, noisy: np.ndarray, state: np.ndarray
) -> None:
    """Bring in row ``i`` of the data and of ``state``. An empty state is the starting one."""
    row, pitch, channels = _slot(layout, i), layout.pitch, layout.channels
    area, first = layout.height * layout.width, i * layout.width
    for channel in range(channels):
        _read_plane(work, layout, row + channel * pitch, noisy, first + channel * area)
    values = row + channels * pitch
    if state.size:
        for plane in range(state.size // area):
            _read_plane(work, layout, values + plane * pitch, state, first + plane * area)
    else:
        _copy(work, row, work, values, channels * pitch)
        _fill(work, values + channels * pitch, 2 * layout.groups * pitch, 1)
        _fill(work, values + layout.field_stride, (layout.fields - 1) * layout.field_stride, 0)


@routine
def _write_row(work: np.ndarray, layout: Layout, i: int, state: np.ndarray) -> None:
    values = _slot(layout, i) + layout.channels * layout.pitch
    area = layout.height * layout.width
    for plane in range(state.size // area):
        _copy(
            work,
            values + plane * layout.pitch,
            state,
            plane * area + i * layout.width,
            layout.width,
        )


@kernel
def sweep_band(
    work: np.ndarray,
    layout: Layout,
    noisy: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    band: tuple[int, int],
    parameters: tuple[float, float],
    energies: np.ndarray,
    with_energy: bool,
) -> None:
    """Take the rows of ``band`` through ``len(energies)`` iterations, from one state to another."""
    mode = swap_float_mode(FLUSH_DENORMALS)
    (top, bottom), depth = band, len(energies)
    for front in range(max(0, top - depth), bottom + depth + 1):
        if front < layout.height:
            _read_row(work, layout, front, noisy, source)
        _advance(work, layout, front, band, parameters, energies, with_energy)
        if front - depth - 1 >= top:
            _write_row(work, layout, front - depth - 1, target)
    swap_float_mode(mode)


@kernel
def solve_whole(
    work: np.ndarray,
    layout: Layout,
    noisy: np.ndarray,
    target: np.ndarray,
    parameters: tuple[float, float],
    tol: float,
    max_iter: int,
) -> tuple[float, int, bool]:
    """Solve one image. Returns Ψ, the iterations and whether it converged.

    The solution stays in ``work``, and is also written to ``target`` unless that is empty.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    height = layout.height
    band = np.intp(0), height  # a literal 0 would compile `_advance` a second time
    for i in range(height):
        _read_row(work, layout, i, noisy, target[:0])
    energy = parameters[1] * 2 * layout.groups * height * layout.width
    energies = np.empty(WHOLE_DEPTH)
    done, converged = 0, False
    while done < max_iter and not converged:
        with_energy = tol > 0 or done == max_iter - 1
        depth = 1 if with_energy else min(WHOLE_DEPTH, max_iter - 1 - done)
        in_flight = energies[:depth]
        in_flight[0] = 0
        for front in range(1, height + depth + 1):
            _advance(work, layout, front, band, parameters, in_flight, with_energy)
        converged = tol > 0 and abs(in_flight[0] - energy) <= tol
        done, energy = done + depth, in_flight[0]
    for i in range(height):
        _write_row(work, layout, i, target)
    swap_float_mode(mode)
    return energy, done, converged


@kernel
def solve_and_project(
    work: np.ndarray,
    layout: Layout,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    parameters: np.ndarray,
    tol: float,
    limits: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Solve several images, and add up SURE's sums for each, so that no image has to leave.

    ``planes`` holds their data, weights and probes. One call serves them all, because a small crop
    is solved in about the time that Python takes to ask for it.
    """
    noisy, weights, probes = planes
    line = np.zeros(2 * layout.pitch, work.dtype)
    for k in range(len(noisy)):
        own = parameters[k, 0], parameters[k, 1]
        solve_whole(work, layout, noisy[k], work[:0], own, tol, limits[k])
        _project(work, layout, weights[k], probes[k], line, sums[k])


@routine
def _project(
    work: np.ndarray,
    layout: Layout,
    weights: np.ndarray,
    probe: np.ndarray,
    line: np.ndarray,
    sums: np.ndarray,
) -> None:
    """With ``x`` the residual ``r = u − z`` and then its derivatives, ``sums[0]`` gets
    ``⟨x, weights·r⟩`` and ``sums[1]`` gets ``⟨x, probe⟩``. ``line`` is room for two padded rows.
    """
    pitch, width = layout.pitch, layout.width
    for channel in range(layout.channels):
        for i in range(layout.height):
            first = (channel * layout.height + i) * width
            _copy(weights, first, line, 0, width)
            _copy(probe, first, line, pitch, width)
            z = _slot(layout, i) + channel * pitch
            u = z + layout.channels * pitch
            for field in range(layout.fields):
                on_residual = on_probe = widen(splat(work, 0))
                for j in range(0, width, lanes(work)):
                    residual = load(work, u + j) - load(work, z + j)
                    x = load(work, u + field * layout.field_stride + j) if field else residual
                    on_residual += widen(x * residual * load(line, j))
                    on_probe += widen(x * load(line, pitch + j))
                sums[0, field] += total(on_residual)
                sums[1, field] += total(on_probe)
