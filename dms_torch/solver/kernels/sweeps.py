"""The CPU kernel: sweeps through the slabs of a tile, with several iterations in flight.

Iteration ``t + 1`` follows one slab behind iteration ``t``, so a slab goes through all of them
while it is in cache. The adjoint's iterations follow behind the last, in reverse order. When one
sweep is enough, the slabs stream through a ring. Otherwise the image stays in the work array.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from dms_torch.solver.kernels import jit
from dms_torch.solver.kernels.jit import DOUBLE, INDEX, Array, Value, Variable, loop, when, where
from dms_torch.solver.kernels.layout import (
    OUTCOME_SIZE,
    TASK_SIZE,
    Addresses,
    Extent,
    Layout,
    Numbers,
    Planes,
    Transfer,
    Variant,
)
from dms_torch.solver.kernels.reverse_rows import reverse_edge_row, reverse_image_row
from dms_torch.solver.kernels.rows import Row, Tile, edge_row, image_row, project_row


def solve_tasks(variant: Variant, work: Value, header: Value, first: Value, stop: Value) -> None:
    """The entry point. At ``header`` lie a ``Layout``, its ``Planes`` and the ``Addresses``."""
    jit.round_as_written()
    layout = _record(Layout, Array(header, INDEX))
    planes = _record(Planes, Array(header, INDEX) + len(layout))
    tables = _record(Addresses, Array(header, INDEX) + (len(layout) + len(planes)))
    vectors = Array(work, jit.vector_of(variant.itemsize))
    for number in loop(first, stop):
        _Task(variant, layout, planes, tables, vectors, number).solve()


def _record(kind: Any, table: Array, number: Any = 0) -> Any:
    size = len(kind._fields)
    return kind(*(table[number * size + k] for k in range(size)))


class _Task:
    """One tile of one image."""

    def __init__(
        self,
        variant: Variant,
        layout: Layout,
        planes: Planes,
        tables: Addresses,
        work: Array,
        number: Value,
    ) -> None:
        self.variant, self.layout, self.tables = variant, layout, tables
        task = Array(tables.tasks, INDEX) + number * TASK_SIZE
        self.image, self.limit = task[0], task[1]
        self.slabs, self.rows, self.columns = (_record(Extent, task + 2, k) for k in range(3))
        if variant.ndim == 2:
            self.rows = Extent(0, 1, 0, 1)
        self.energies = Array(tables.energies, DOUBLE) + number * layout.depth
        self.outcome = Array(tables.outcomes, DOUBLE) + number * OUTCOME_SIZE

        constants = Array(tables.constants, DOUBLE)
        numbers = _record(Numbers, Array(tables.numbers, DOUBLE), self.image)
        self.tol, self.each_energy = constants[0], constants[1] > 0
        self.first_energy = numbers.first_energy
        spans = [4 * constants[k] * constants[k] for k in range(2, 2 + variant.ndim)]
        reals = numbers, [4 / span for span in spans], spans
        numbers, scales, spans = ([jit.as_value(x, work.kind) for x in part] for part in reals)
        width = self.columns.size
        self.tile = Tile(variant, layout, planes, work, width, Numbers(*numbers), scales, spans)

    def solve(self) -> None:
        """Sweep until the limit or the tolerance is reached, and record the outcome."""
        tile, columns, kind = self.tile, self.columns, self.tile.work.kind
        for j in tile.columns():
            tile.line(0)[j] = 0
            tile.has_next[j] = jit.lanes_between(0 - j, columns.size - 1 - j, kind)
            tile.core[j] = jit.lanes_between(columns.start - j, columns.stop - j, kind)

        done, limit = Variable(jit.as_value(0, INDEX)), Variable(self.limit)
        energy, unfinished = Variable(self.first_energy), Variable(self.limit >= 0)
        aborted = Array(self.tables.aborted, INDEX)
        with jit.as_long_as(lambda: unfinished.value & (aborted[0] < 1)):
            depth = jit.minimum(limit.value - done.value, self.layout.depth)
            unfinished.value = done.value + depth < limit.value
            self.sweep(depth, first=done.value < 1, last=done.value + depth >= limit.value)
            done.value += depth
            with when(depth > 0):
                change = self.energies[depth - 1] - energy.value
                energy.value = self.energies[depth - 1]
                # What remains is then a sweep of no iterations, which hands out the result.
                with when((change <= self.tol) & (0 - change <= self.tol)):
                    limit.value, self.outcome[2] = done.value, 1
        self.outcome[0], self.outcome[1] = energy.value, done.value

    def sweep(self, depth: Value, first: Value, last: Value) -> None:
        """The first sweep reads the slabs as it meets them, and the last hands them out."""
        slabs, reverses = self.slabs, self.variant.goal == "adjoint"
        lag = (2 if reverses else 1) * depth + 1
        for level in loop(0, depth):
            self.energies[level] = 0
        for front in loop(0, slabs.stop + lag):
            with when(first & (front < slabs.size)):
                self.transfer(front, inwards=True)
            for level in self.levels(front - 1, depth):
                scored = self.each_energy | (last & (level >= depth - 1))
                self.advance(front - 1 - level, level, None if reverses else scored)
            if reverses:
                for behind in self.levels(front - 1 - depth, depth):
                    self.reverse(front - 1 - depth - behind, depth - 1 - behind)
            with when(last & (front - lag >= slabs.start)):
                if self.variant.goal == "sums":
                    for y in loop(self.rows.start, self.rows.stop):
                        project_row(self.row(front - lag, y, 0), self.outcome + 3)
                else:
                    self.transfer(front - lag, inwards=False)

    def levels(self, leader: Value, depth: Value) -> Iterator[Value]:
        """How far behind slab ``leader`` the iterations are that have entered and not yet left."""
        return loop(jit.maximum(leader - self.slabs.size, 0), jit.minimum(leader + 1, depth))

    def needed(self, extent: Extent, level: Value) -> tuple[Any, Any]:
        """What the core needs of the halo shrinks by a pixel with each iteration."""
        if isinstance(extent.size, int):
            return 0, extent.size
        reach = self.layout.halo - 1 - level
        start = jit.maximum(extent.start - jit.maximum(reach, 0), 0)
        return start, jit.minimum(extent.stop + jit.maximum(reach, 0), extent.size)

    def advance(self, slab: Value, level: Value, scored: Value | None) -> None:
        """The image step on a slab, and the edge step, which needs it, on the slab before."""
        start, stop = self.needed(self.slabs, level)
        for y in loop(*self.needed(self.rows, level)):
            with when((slab >= start) & (slab < stop)):
                row = self.row(slab, y, level)
                for group in loop(0, self.layout.groups):
                    for channel in self.tile.channels(group):
                        image_row(row, group, channel)
            with when((slab > start) & (slab <= stop)):
                row, counts = self.row(slab - 1, y, level), scored
                if counts is not None:
                    for extent, index in (
                        (self.slabs, slab - 1),
                        (self.rows, jit.as_value(y, INDEX)),
                    ):
                        counts = counts & (index >= extent.start) & (index < extent.stop)
                for group in loop(0, self.layout.groups):
                    edge_row(row, group, counts, self.energies + level)

    def reverse(self, slab: Value, level: Value) -> None:
        """Back through the edge step on a slab, and through the image step on the slab before."""
        for y in loop(0, self.rows.size):
            with when(slab < self.slabs.size):
                row = self.row(slab, y, level)
                for group in loop(0, self.layout.groups):
                    reverse_edge_row(row, group)
            with when(slab > 0):
                row = self.row(slab - 1, y, level)
                for group in loop(0, self.layout.groups):
                    for channel in self.tile.channels(group):
                        reverse_image_row(row, group, channel)

    def row(self, slab: Value, y: Any, level: Any) -> Row:
        layout, slots = self.layout, Array(self.tables.slots, INDEX)
        to_next = [slots[jit.minimum(slab + 1, self.slabs.size - 1)] - slots[slab]]
        has_previous, flux_places = [slab > 0], [y * layout.pitch]
        if self.variant.ndim == 3:
            to_next.append(where(y + 1 < self.rows.size, layout.row_stride, 0))
            has_previous.append(y > 0)
            flux_places.append(self.rows.size * layout.pitch)
        start = self.tile.work + (slots[slab] + y * layout.row_stride)
        return Row(self.tile, start, level, to_next, has_previous, flux_places)

    def transfer(self, slab: Value, inwards: bool) -> None:
        """Copy all of a slab into the work array, or its core out of it."""
        tables, rows, columns = self.tables, self.rows, self.columns
        table = Array(tables.reads if inwards else tables.writes, INDEX)
        start, stop = (0, columns.size) if inwards else (columns.start, columns.stop)
        size = (stop - start) * self.variant.itemsize
        for number in loop(0, tables.read_count if inwards else tables.write_count):
            array = _record(Transfer, table, number)
            corner = self.image * array.image_stride + columns.origin + start
            corner += (self.slabs.origin + slab) * array.slab_stride
            for plane in loop(0, array.planes):
                for y in loop(*((0, rows.size) if inwards else (rows.start, rows.stop))):
                    offset = plane * array.plane_stride + (rows.origin + y) * array.row_stride
                    outside = Array(array.address, self.tile.work.kind) + (corner + offset)
                    inside = self.row(slab, y, 0).plane(array.place, plane) + start
                    target, source = (inside, outside) if inwards else (outside, inside)
                    jit.copy(target, source, size)
