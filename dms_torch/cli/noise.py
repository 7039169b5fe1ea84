"""``dms-torch noise``"""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.cli.inputs import Reader
from dms_torch.cli.messages import attempt, say
from dms_torch.io.files import write_image
from dms_torch.io.folders import check_place, images_in
from dms_torch.io.formats import format_to_write
from dms_torch.noise.estimation import Estimate
from dms_torch.noise.plot import plot_noise
from dms_torch.pipeline.fitting import examine_series
from dms_torch.progress import announcing, progress_bar

MOST_PLOTS = 64
"""Rows of charts in one picture, which must still open in a viewer."""


def run(args: argparse.Namespace) -> int:
    sources = images_in(args.inputs, args.recursive, args.volume or args.movie)
    if args.plot:
        format_to_write(args.plot)
        check_place(args.plot.parent)
        if args.plot.resolve() in {
            path.resolve() for path in filter(None, (*sources, args.mask, args.within))
        }:
            raise ValueError(f"Writing {args.plot} would overwrite an input. Name another --plot.")
    reader = Reader(args)
    plots: list[np.ndarray] = []
    failed = False
    for source in progress_bar(sources, desc="Files"):
        found = attempt(partial(_examine, source, reader), source)
        failed |= found is None
        for place, estimate in found or []:
            name = "".join(
                f" [{x} {k}]" for x, k in place.items() if any(y[x] for y, _ in found or [])
            )
            record = {"input": str(source), **place, **_record(estimate)}
            words = " ".join(map(str, filter(None, (estimate.noise, estimate.evidence))))
            say(json.dumps(record) if args.json else f"{source}{name}: {words}")
            if args.plot and len(plots) < MOST_PLOTS:
                plots.append(plot_noise(estimate, f"{source.name}{name}"))
    if plots:
        args.plot.parent.mkdir(parents=True, exist_ok=True)
        write_image(args.plot, np.concatenate(plots).transpose(2, 0, 1))
    return int(failed)


def _examine(source: Path, reader: Reader) -> list[tuple[dict[str, int], Estimate]]:
    """One estimate for each channel of each scene, from all its frames."""
    found = []
    with announcing(f"Examining {source.name!a}"):
        for number, scene in enumerate(reader.open(source)):
            for channel, series in enumerate(reader.series(scene)):
                (estimate := examine_series(series)).warned()
                found.append(({"scene": number, "channel": channel}, estimate))
    return found


def _record(estimate: Estimate) -> dict[str, Any]:
    noise = estimate.noise
    return {
        "description": str(noise),
        "sigma": noise.sigma,
        "white": noise.is_white,
        "gain": noise.gain,
        "neighbours": noise.correlation.neighbours if noise.correlation else (0.0, 0.0),
        "caveat": estimate.caveat or None,
        "evidence": estimate.evidence and estimate.evidence.to_dict(),
        "model": noise.to_dict(),
    }
