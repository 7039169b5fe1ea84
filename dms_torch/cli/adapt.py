"""``dms-torch adapt``."""

from __future__ import annotations

import argparse
import math
import os
from pathlib import Path

from dms_torch.cli.messages import say
from dms_torch.cli.processes import choose_device
from dms_torch.io.folders import images_in
from dms_torch.learning.training.adaptation import adapt
from dms_torch.learning.training.randomness import seeded
from dms_torch.learning.training.tiling import sample_tiles
from dms_torch.learning.unrolled import UnrolledDMS
from dms_torch.progress import showing_progress


def run(args: argparse.Namespace) -> int:
    """Better weights are written as they are found, so an interrupted run keeps them."""
    device = choose_device(args.device)
    _check_output(args.output)
    files = images_in(args.inputs)
    seconds = math.inf if args.steps else 60 * args.minutes
    with showing_progress(True), seeded(args.seed, device):
        tiles = sample_tiles(files).to(device)
        result = adapt(tiles, seconds, args.steps, lambda network: network.save(args.output))
    result.network.save(args.output)
    say(f"Noise: {result.noise}")
    if result.gain:
        outcome = f"the held-out error fell by at least {result.gain:.1%} of the noise's variance"
    else:
        outcome = "nothing clearly beat the shipped weights, so those were kept"
    say(f"{args.output}: in {result.steps} steps, {outcome}.")
    return 0


def _check_output(path: Path) -> None:
    """Fail before the work, and never replace anything but weights."""
    if not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"{path.parent} is no folder that can be written. Choose another --output."
        )
    try:
        if path.exists():
            UnrolledDMS.load(path)
    except (ValueError, OSError) as error:
        raise ValueError(
            f"{path} exists and holds no weights. Choose another --output, such as "
            "adapted.safetensors."
        ) from error
