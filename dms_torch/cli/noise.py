"""``dms-torch noise``"""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.cli.jobs import check_place, images_in
from dms_torch.cli.messages import attempt, say
from dms_torch.cli.series import open_one, split
from dms_torch.io.files import open_image, write_image
from dms_torch.io.formats import format_to_write
from dms_torch.io.scene import Scene
from dms_torch.noise.estimation import Estimate
from dms_torch.noise.plot import plot_noise
from dms_torch.pipeline.fitting import examine_sample
from dms_torch.pipeline.options import Options
from dms_torch.progress import announcing, progress_bar

MOST_PLOTS = 64
"""Rows of charts in one picture, which must still open in a viewer."""


def run(args: argparse.Namespace) -> int:
    sources = images_in(args.inputs, args.recursive)
    if args.plot:
        format_to_write(args.plot)
        check_place(args.plot.parent)
        if args.plot.resolve() in {path.resolve() for path in filter(None, (*sources, args.mask))}:
            raise ValueError(f"Writing {args.plot} would overwrite an input. Name another --plot.")
    mask = args.mask and open_one(args.mask, args.volume)
    plots: list[np.ndarray] = []
    failed = False
    for source in progress_bar(sources, desc="Files"):
        found = attempt(partial(_examine, source, args, mask), source)
        failed |= found is None
        for place, estimate in found or []:
            name = "".join(
                f" [{x} {k}]" for x, k in place.items() if any(y[x] for y, _ in found or [])
            )
            record = {"input": str(source), **place, **_record(estimate)}
            say(json.dumps(record) if args.json else f"{source}{name}: {estimate.noise}")
            if args.plot and len(plots) < MOST_PLOTS:
                plots.append(plot_noise(estimate, f"{source.name}{name}"))
    if plots:
        args.plot.parent.mkdir(parents=True, exist_ok=True)
        write_image(args.plot, np.concatenate(plots).transpose(2, 0, 1))
    return int(failed)


def _examine(
    source: Path, args: argparse.Namespace, mask: Scene | None
) -> list[tuple[dict[str, int], Estimate]]:
    """One estimate for each channel of each scene, from all its frames."""
    found = []
    with announcing(f"Examining {source.name!a}"):
        for number, scene in enumerate(open_image(source, volume=args.volume)):
            for series in split(scene, args, mask, fill=True):
                options = Options(channel_axis=1, spacing=series.spacing)
                estimate = examine_sample(series.values, series.mask, options)
                estimate.warned()
                found.append(({"scene": number, "channel": series.channel}, estimate))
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
        "model": noise.to_dict(),
    }
