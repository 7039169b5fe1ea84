"""What Python and the CPU kernel agree on: the variants, the work array and the tables.

The kernel sees every image as slabs of rows of columns. A volume's slabs are its slices; a plane's
are its rows, one to a slab. In the work array a row holds all its planes side by side.

A table's fields are integers in Python and ``Value``s in the kernel. Offsets count elements.
"""

from __future__ import annotations

from typing import Any, NamedTuple


class Variant(NamedTuple):
    """What a kernel is compiled for."""

    itemsize: int
    ndim: int
    one_channel_each: bool  # no two channels share an edge field
    masked: bool
    maps: bool
    jacobians: bool
    goal: str  # "state", "sums" for SURE, or "adjoint"

    @property
    def fields(self) -> int:
        """A value, and with Jacobians its derivatives in β and λ."""
        return 3 if self.jacobians else 1

    @property
    def diffusions(self) -> int:
        """How many fluxes an iteration hands from a channel's row to the next."""
        return 3 if self.goal == "adjoint" else self.fields


class Planes(NamedTuple):
    """Where each kind of plane begins within a row. A variant has only those that it needs."""

    noisy: Any
    mask: Any
    beta: Any
    damping: Any
    threshold: Any
    weights: Any
    probes: Any
    to_image: Any
    to_edges: Any
    to_noisy: Any
    to_beta: Any
    to_damping: Any
    to_threshold: Any
    image: Any
    edges: Any


class Layout(NamedTuple):
    """The sizes of a sweep, and the places in its work array."""

    channels: Any
    groups: Any  # edge fields
    sharing: Any  # channels for each
    depth: Any  # iterations in flight
    halo: Any
    pitch: Any  # from a plane to the next
    state_stride: Any  # from u and e to a derivative, or for the adjoint to the next iterate
    row_stride: Any
    fluxes: Any  # what each row in flight hands to the next slab, and to the next row
    flux_stride: Any
    lines: Any  # zeros, two stencils, and a line for each axis to compute in


class Addresses(NamedTuple):
    """The tables of one call."""

    slots: Any
    reads: Any
    writes: Any
    tasks: Any
    constants: Any  # the tolerance, whether Ψ is wanted after every iteration, and the steps
    aborted: Any  # one integer, which another thread sets to end the call after the current sweep
    numbers: Any
    energies: Any  # for each task and iteration in flight
    outcomes: Any
    read_count: Any
    write_count: Any


class Transfer(NamedTuple):
    """An array, ``(images, planes, slabs, rows, columns)``, and its place in a row."""

    address: Any
    planes: Any
    place: Any
    image_stride: Any
    plane_stride: Any
    slab_stride: Any
    row_stride: Any


class Extent(NamedTuple):
    """A tile along one axis: where it lies in the image, and where its core lies in it.

    A tile is solved as if it were the whole image. What is wrong at its cuts moves in by a pixel
    with each iteration, and never reaches the core.
    """

    origin: Any
    size: Any
    start: Any
    stop: Any


class Numbers(NamedTuple):
    """The reals of one image."""

    beta: Any
    lam: Any
    damping: Any  # c
    diffusion: Any  # β/2c
    blend: Any  # c/(c + 1)
    blend_by_beta: Any
    threshold: Any  # λ/2β
    threshold_by_beta: Any
    threshold_by_lam: Any
    first_energy: Any


TASK_SIZE = 2 + 3 * len(Extent._fields)
"""A task is an image's index, its number of iterations, and three extents."""
OUTCOME_SIZE = 9
"""Ψ, the iterations, whether they converged, and SURE's six sums."""
