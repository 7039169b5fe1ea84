"""The arguments of ``dms-torch train`` and ``dms-torch adapt``. Nothing heavy is imported."""

from __future__ import annotations

import argparse
import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

TRAIN = """Train a network on BSDS500 or on a folder of images. Run it again to resume.
It runs unchanged under torchrun, where --batch counts the crops of each process."""
ADAPT = """Adapt the network for real noise to your instrument, from noisy files alone.
Use the result with: dms-torch denoise --model unrolled --weights WEIGHTS"""


def add_commands(commands: Any) -> None:
    """Add both to argparse's subparsers. ``run``, in the module of its name, does each."""
    add_train_options(commands.add_parser("train", help="train a network", description=TRAIN))
    adapt = commands.add_parser("adapt", help="adapt the network to noisy files", description=ADAPT)
    add, count = adapt.add_argument, partial(positive, kind=int)
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="files or folders of one instrument")
    add("-o", "--output", type=Path, required=True, metavar="WEIGHTS", help="the file to write")
    add("--minutes", type=positive, default=10, help="stop by then (default: 10)")
    add("--steps", type=count, help="stop after this many steps instead: repeatable")
    add("--seed", type=int, default=0)
    add("--device", help="default: cuda if there is one, or else cpu")


def add_train_options(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, partial(positive, kind=int)
    add("--data", type=Path, required=True, help="a folder that holds BSDS500, or any images")
    add("-o", "--output", type=Path, required=True, help="the folder for checkpoint and weights")
    add("--loss", choices=["supervised", "real", "sure", "boundaries"], default="supervised",
        help="supervised adds white noise, and real simulates instruments; sure takes the images "
        "as noisy; boundaries trains only that read-out")  # fmt: skip
    add("--init", help="start from a weights file, from 'pretrained' or from 'real-noise'")
    add("--channels", type=int, choices=[1, 3], default=1)
    add("--stages", type=count, default=6)
    add("--filters", type=count, default=48)
    add("--width", type=count, default=32, help="the features that set thresholds or maps")
    add("--operator", choices=["learned", "multiscale", "differences", "maps"],
        help="default: multiscale for --loss real, or else learned")  # fmt: skip
    add("--sigma", type=positive, help="for --loss sure, with white at 1 (default: estimated)")
    add("--steps", type=count, default=2000)
    add("--batch", type=count, default=8)
    add("--crop", type=count, default=64)
    add("--lr", type=positive, help="default: 4e-3, or 2e-4 to adapt the stages of --init")
    add("--bfloat16", action="store_true", help="autocast: faster where the hardware has it")
    add("--validate-every", type=count, default=500, metavar="STEPS", help="and write a checkpoint")
    add("--seed", type=int, default=0)
    add("--device", help="default: cuda if there is one, or else cpu")


def positive(text: str, kind: type = float) -> Any:
    with suppress(ValueError):
        if 0 < kind(text) < math.inf:
            return kind(text)
    what = "whole" if kind is int else "finite"
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive, {what} number")
