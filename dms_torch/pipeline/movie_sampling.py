"""The part of a movie that is read to fit a plan, and its noise: a few runs of frames."""

from __future__ import annotations

import math
from itertools import starmap

import torch

from dms_torch import checks
from dms_torch.io.layout import Box
from dms_torch.movies.holes import filled
from dms_torch.movies.noise import noise_between_frames
from dms_torch.noise.estimation import Estimate, examine, examine_white
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.sampling import Frames, informative_windows, scattered
from dms_torch.pipeline.series import Series

MAX_PIXELS, SINGLE_FRAME_PIXELS = 2**20, 2**18
RUN = 12
SIDES = {2: (128, 128), 3: (8, 48, 48)}


def runs_of(series: Series) -> list[Frames]:
    """Consecutive frames from all over its movies, in one shape, and with their holes filled.

    There are none if nothing was measured.
    """
    count, channels, *size = series.shape
    length = series.clip_length
    shape, wanted = [length, *size], [RUN, *SIDES[len(size)]]
    parts = [max(1, n // side) for n, side in zip(shape, wanted, strict=True)]
    sides = [n // k for n, k in zip(shape, parts, strict=True)]
    most = max(2, MAX_PIXELS // math.prod(sides))

    def box(movie: int, *cell: int) -> Box:
        # An even start keeps the phase of a colour mosaic.
        starts = [k * side // 2 * 2 for k, side in zip(cell, sides, strict=True)]
        starts[0] += movie * length
        times, *space = (slice(x, x + side) for x, side in zip(starts, sides, strict=True))
        return times, slice(0, channels), *space

    boxes = starmap(box, scattered([count // length, *parts]))
    return [
        Frames(filled(x.detach().to(checks.work_dtype(x)), measured, series.lattice), measured)
        for x, measured, _ in informative_windows(series, boxes, most)[0]
    ]


def single_frames(runs: list[Frames]) -> Frames:
    """A spread of their frames, of those that have a measured pixel in each channel."""
    values = torch.cat([run.values for run in runs])
    everything = torch.ones_like(runs[0].values, dtype=torch.bool)
    measured = torch.cat([everything if x is None else everything & x for _, x, _ in runs])
    usable = measured.flatten(2).any(2).all(1).nonzero().flatten().tolist() or [0]
    count = min(len(usable), math.ceil(SINGLE_FRAME_PIXELS / values[0, 0].numel()))
    chosen = [usable[(2 * k + 1) * len(usable) // (2 * count)] for k in range(count)]
    return Frames(values[chosen], None if measured[chosen].all() else measured[chosen])


def examine_movie(runs: list[Frames], white: bool = False) -> tuple[Estimate, float]:
    """The noise, and for how many frames it lasts, as ``noise_between_frames`` gives them."""
    frames, measured, _ = single_frames(runs)
    if white:
        alone = Estimate(examine_white(frames, measured, "patches"))
    else:
        alone = examine(frames, measured)
    noise, span = noise_between_frames([run[:2] for run in runs], alone.noise)
    if noise is alone.noise:
        return alone, span
    return Estimate(NoiseModel(noise.sigma) if white else noise), span
