"""The command line's arguments."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from dms_torch import __version__
from dms_torch.cli import training_arguments
from dms_torch.cli.messages import complain


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(f"error: {message}. See {self.prog} --help.")
        sys.exit(2)


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive, finite number")


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def build_parser() -> argparse.ArgumentParser:
    about = "Denoise images and find their contours, with no parameter to set."
    parser = _Parser(prog="dms-torch", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"dms-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Denoise a phantom and a photograph blind, and save a picture of the results."
    add = commands.add_parser(
        "demo", help=about, description=about, allow_abbrev=False
    ).add_argument
    add("-o", "--output", type=Path, default=Path("dms-torch-demo"), metavar="FOLDER",
        help="where to write demo.png (default: %(default)s)")  # fmt: skip

    about = "Denoise PNG, JPEG, TIFF, PGM, PPM, BMP, WebP and NPY files."
    add = commands.add_parser(
        "denoise", help=about, description=about, allow_abbrev=False
    ).add_argument
    # fmt: off
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="image files, or folders of them")
    add("-o", "--output", required=True,
        help="a file for one input file; else a folder, in which each keeps its name")
    add("--contours", action="store_true", help="also write <stem>.contours.png")
    add("--overlay", action="store_true", help="also write <stem>.overlay.png: contours in red")
    add("--boundaries", action="store_true",
        help="also write <stem>.boundaries.png: the network's object boundaries")
    add("--sigma", type=_positive, metavar="S",
        help="the noise level in the file's own values, as 12.75 of 255 (default: estimated)")
    add("--model", choices=["dms", "unrolled"], default="dms",
        help="plain D-MS tuned to each image (default), or the network, better on photographs")
    add("--preset", choices=["default", "paper"], default="default",
        help="the noise estimate and the search to use")
    add("--tune-once", action="store_true",
        help="tune on the first frame, and use that for the whole stack or folder")
    add("--skip-existing", action="store_true", help="skip inputs whose outputs all exist")
    add("--json", action="store_true", help="print one JSON record for each image")
    add("--device", metavar="D", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    add("--seed", type=_seed, default=0, help="of the tuning's random probes (default: 0)")
    add("--max-pixels", type=_positive, metavar="N",
        help="refuse a file that declares more pixels (default: 500 million)")
    # fmt: on
    training_arguments.add_commands(commands)
    return parser


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    args = parser.parse_args(argv)
    if args.command == "denoise" and args.boundaries and args.model != "unrolled":
        parser.error("--boundaries needs --model unrolled")
    return args
