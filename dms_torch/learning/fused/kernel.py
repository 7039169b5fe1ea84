"""A ``FilterStage`` in four passes over the rows, traced into LLVM.

Each pass does all that it can to a row while it is in cache, and ends where the next needs the rows
around it. Every layer is the same block of multiply-adds, and what follows a layer is done to its
sums while they are in registers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from dms_torch.learning.stages import LARGEST_JUMP
from dms_torch.solver.kernels import jit
from dms_torch.solver.kernels.jit import INDEX, SINGLE, Array, Value, Variable, maximum, minimum

LANES = jit.VECTOR_BYTES // 4
OUTPUTS, SPAN = 4, 3 * LANES
"""A block's channels and pixels: twelve sums, which with their operands fill 16 registers."""
MARGIN = LANES
"""Zeros before each line, for the filters to reach into."""


class Sizes(NamedTuple):
    """What a kernel is compiled for."""

    folded: int  # the image's channels, times four
    filters: int
    width: int


class Layers(NamedTuple):
    """For each block of ``OUTPUTS`` channels, their biases, then their weights tap by tap."""

    analysis: Any
    gather: Any
    near: Any
    down: Any
    far: Any
    up: Any
    update: Any
    thresholds: Any
    synthesis: Any
    steps: Any  # fidelity, momentum and step size


class Fields(NamedTuple):
    """Arrays of ``(row, channel, pitch)``, with a row of zeros above and below."""

    noisy: Any
    image: Any
    previous: Any  # is overwritten by the next image
    context: Any
    jumps: Any  # is overwritten by the flux
    near: Any
    down: Any
    keep: Any  # is written only if its address is not 0


def run_pass(variant: tuple[Sizes, str], header: Value, scratch: Value, *rows: Value) -> None:
    """The entry point. At ``header`` lie the height, columns, pitch, ``Fields`` and ``Layers``."""
    stage = _Stage(variant[0], Array(header, INDEX), scratch)
    for pair in jit.loop(*rows):
        getattr(stage, variant[1])(pair)


def _count(stop: Any, step: int = 1) -> Iterator[Any]:
    """A loop that is never unrolled."""
    return jit.loop(jit.as_value(0, INDEX), stop, step)


def _reals(line: Array) -> Array:
    return Array(Value(line.pointer), SINGLE)


def _size(value: Value) -> Value:
    return maximum(value, 0 - value)


def _sigmoid(value: Value) -> Value:
    """By ``exp(x) = exp(x/32)³²`` and a Taylor series, to within 1e-6."""
    small = minimum(maximum(value, -24), 24) * (-1 / 32)
    power: Any = 1 / math.factorial(6)
    for order in reversed(range(6)):
        power = small * power + 1 / math.factorial(order)
    for _ in range(5):
        power = power * power
    return 1 / (1 + power)


class _Stage:
    """Each pass takes a pair of rows, which is one row of the context's coarser scale."""

    def __init__(self, sizes: Sizes, header: Array, scratch: Value) -> None:
        self.sizes, vector = sizes, jit.vector_of(4)
        self.height, self.columns, self.pitch = (header[k] for k in range(3))
        addresses = [header[3 + k] for k in range(len(Fields._fields) + len(Layers._fields))]
        self.fields = Fields(*(Array(x, vector) for x in addresses[: len(Fields._fields)]))
        self.layers = Layers(*(Array(x, SINGLE) for x in addresses[len(Fields._fields) :]))
        self.keeps = Fields(*addresses[: len(Fields._fields)]).keep > 0
        lines = max(sizes.filters, sizes.width) * self.pitch
        self.first, self.second = (Array(scratch, vector) + (MARGIN + k * lines) for k in (0, 1))

    def row(self, field: Array, channels: int, y: Value) -> Array:
        return field + ((y + 1) * channels * self.pitch + MARGIN)

    def around(self, field: Array, channels: int, y: Value) -> list[Array]:
        return [self.row(field, channels, y + k) for k in (-1, 0, 1)]

    def layer(
        self,
        weights: Array,
        rows: Sequence[Array],
        channels: tuple[int, int],
        columns: Value,
        finish: Callable[[Value, Value], None],
        side: int = 0,
    ) -> None:
        """A convolution of these rows, with three taps along each or one.

        ``finish(place, sums)`` stores each vector of the result.
        """
        inputs, outputs = channels
        side = side or len(rows)
        for x in _count(columns, SPAN):
            for block in _count(outputs, OUTPUTS):
                table = weights + block * (1 + len(rows) * side * inputs)
                biases = [jit.as_value(table[k], rows[0].kind) for k in range(OUTPUTS)]
                sums = [[Variable(bias) for _ in range(0, SPAN, LANES)] for bias in biases]
                for dy, row in enumerate(rows):
                    for channel in _count(inputs):
                        line = row + (channel * self.pitch + x - side // 2)
                        taps = table + OUTPUTS * (1 + (dy * inputs + channel) * side)
                        for dx in range(side):
                            values = [line[dx + j] for j in range(0, SPAN, LANES)]
                            for k, totals in enumerate(sums):
                                weight = taps[dx * OUTPUTS + k]
                                for total, value in zip(totals, values, strict=True):
                                    total.value += weight * value
                for k, totals in enumerate(sums):
                    for j, total in enumerate(totals):
                        finish((block + k) * self.pitch + (x + j * LANES), total.value)

    def close(self, row: Array, channels: int, columns: Value) -> None:
        """Restore the zeros after the last column, where a block has run over."""
        for channel in _count(channels):
            row[channel * self.pitch + columns] = 0

    def add_to_context(self, weights: Array, source: Array, channels: int, y: Value) -> Array:
        width = self.sizes.width
        context = self.row(self.fields.context, width, y)

        def add(place: Value, sums: Value) -> None:
            context[place] += sums

        self.layer(weights, [source], (channels, width), self.columns, add)
        self.close(context, width, self.columns)
        return context

    def analyse(self, pair: Value) -> None:
        """The jumps, whose sizes join the context."""
        folded, filters, _ = self.sizes
        for y in jit.loop(2 * pair, 2 * pair + 2):
            jumps = self.row(self.fields.jumps, filters, y)
            inside = [minimum(maximum(y + k, 0), self.height - 1) for k in (-1, 0, 1)]
            rows = [self.row(self.fields.image, folded, k) for k in inside]

            def store(place: Value, sums: Value, jumps: Array = jumps) -> None:
                jumps[place], self.first[place] = sums, minimum(_size(sums), LARGEST_JUMP)

            self.layer(self.layers.analysis, rows, (folded, filters), self.columns, store)
            self.add_to_context(self.layers.gather, self.first, filters, y)

    def convolve_pair(self, pair: Value) -> None:
        """``near`` for two rows from four 1×3 convolutions, not six: Winograd's F(2, 3).

        It is half of a stage's arithmetic.
        """
        width, fields = self.sizes.width, self.fields
        rows = [self.row(fields.context, width, 2 * pair + k) for k in range(-1, 3)]
        upper, lower = (self.row(fields.near, width, 2 * pair + k) for k in (0, 1))

        def to_both(place: Value, sums: Value) -> None:
            upper[place] = lower[place] = sums

        def to_difference(place: Value, sums: Value) -> None:
            upper[place] += sums
            lower[place] -= sums

        def ending(row: Array) -> Callable[[Value, Value], None]:
            return lambda place, sums: row.__setitem__(place, maximum(row[place] + sums, 0))

        terms = (
            (1, 1, 2, to_both),
            (2, -1, 1, to_difference),
            (0, -1, 2, ending(upper)),
            (3, -1, 1, ending(lower)),
        )
        for number, (one, sign, other, finish) in enumerate(terms):
            for place in jit.loop(jit.as_value(-MARGIN, INDEX), width * self.pitch - MARGIN, LANES):
                self.first[place] = rows[one][place] + sign * rows[other][place]
            weights = self.layers.near + number * width * (1 + 3 * width)
            self.layer(weights, [self.first], (width, width), self.columns, finish, side=3)

    def look_near(self, pair: Value) -> None:
        """The finer scale of ``Surroundings``, and the way down to the coarser."""
        width, half, fields = self.sizes.width, self.columns / 2, self.fields
        self.convolve_pair(pair)
        for channel in _count(width):
            start = channel * self.pitch
            upper, lower = (self.row(fields.near, width, 2 * pair + k) + start for k in (0, 1))
            for x in _count(self.columns, LANES):
                self.second[x] = (upper[x] + lower[x]) * 0.25
            both, pooled = _reals(self.second), _reals(self.first + start)
            for x in _count(half):
                pooled[x] = both[2 * x] + both[2 * x + 1]
        down = self.row(fields.down, width, pair)
        self.layer(self.layers.down, [self.first], (width, width), half, _rectified(down))
        self.close(down, width, half)

    def gate(self, pair: Value) -> None:
        """The rest of ``Surroundings``, then the edge step."""
        _, filters, width = self.sizes
        fields, half, square = self.fields, self.columns / 2, (width, width)
        rows = self.around(fields.down, width, pair)
        self.layer(self.layers.far, rows, square, half, _rectified(self.first))
        self.layer(self.layers.up, [self.first], square, half, self.second.__setitem__)
        for channel in _count(width):
            start = channel * self.pitch
            coarse, fine = _reals(self.second + start), _reals(self.first + start)
            for x in _count(half):
                fine[2 * x] = fine[2 * x + 1] = coarse[x]
        for y in jit.loop(2 * pair, 2 * pair + 2):
            near = self.row(fields.near, width, y)
            for place in _count(width * self.pitch - MARGIN, LANES):
                self.second[place] = maximum(near[place] + self.first[place], 0)
            context = self.add_to_context(self.layers.update, self.second, width, y)
            gates = self.second
            self.layer(
                self.layers.thresholds, [context], (width, filters), self.columns, gates.__setitem__
            )
            jumps, keep = (self.row(x, filters, y) for x in (fields.jumps, fields.keep))
            for channel in _count(filters):
                start = channel * self.pitch
                for place in jit.loop(start, start + self.columns, LANES):
                    kept = _sigmoid(gates[place] - _size(jumps[place]))
                    jumps[place] *= kept
                    with jit.when(self.keeps):
                        keep[place] = kept
            self.close(jumps, filters, self.columns)

    def smooth(self, pair: Value) -> None:
        """The image step."""
        (folded, filters, _), fields = self.sizes, self.fields
        fidelity, momentum, step_size = (self.layers.steps[k] for k in range(3))
        for y in jit.loop(2 * pair, 2 * pair + 2):
            images = [self.row(x, folded, y) for x in (fields.noisy, fields.image, fields.previous)]

            def step(place: Value, sums: Value, images: list[Array] = images) -> None:
                noisy, image, previous = (x[place] for x in images)
                pull = fidelity * (noisy - image) + momentum * (image - previous)
                images[2][place] = image + pull - step_size * sums

            rows = self.around(fields.jumps, filters, y)
            self.layer(self.layers.synthesis, rows, (filters, folded), self.columns, step)
            for channel in _count(folded):  # the next analysis repeats the border
                line = _reals(images[2] + channel * self.pitch)
                line[-1], line[self.columns] = line[0], line[self.columns - 1]


def _rectified(row: Array) -> Callable[[Value, Value], None]:
    return lambda place, sums: row.__setitem__(place, maximum(sums, 0))
