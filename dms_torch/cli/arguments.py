"""The command line's arguments."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from dms_torch import __version__
from dms_torch.cli.messages import complain
from dms_torch.cli.training_arguments import add_commands, positive
from dms_torch.segmentation.hints import KINDS, MIN_DIAMETER

_MODELS = {"denoise": "dms", "segment": "unrolled"}
_IN_A_PLAN = "model", "weights", "noise", "sigma", "blur", "preset", "spacing", "save_plan"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        complain(f"error: {message}. See {self.prog} --help.")
        sys.exit(2)


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


def _blur(text: str) -> float | tuple[float, ...] | Path:
    try:
        widths = tuple(map(float, text.split(",")))
    except ValueError:
        return Path(text)
    if len(widths) == 1:
        return positive(text)
    if len(widths) > 3 or not all(0 <= x < math.inf for x in widths) or not any(widths):
        raise argparse.ArgumentTypeError(f"{text!r} is not a width for each axis, such as 2.5,1,1")
    return widths


def _spacing(text: str) -> tuple[float, ...]:
    if len(steps := text.split(",")) != 3:
        raise argparse.ArgumentTypeError(f"{text!r} is not three numbers, such as 2,0.5,0.5")
    return tuple(map(positive, steps))


def build_parser() -> argparse.ArgumentParser:
    about = "Denoise images and find their contours, with no parameter to set."
    parser = _Parser(prog="dms-torch", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"dms-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    # fmt: off
    add = command("demo", "Denoise three pictures blind, and outline objects.").add_argument
    add("-o", "--output", type=Path, default=Path("dms-torch-demo"), metavar="FOLDER",
        help="where to write demo.png (default: %(default)s)")

    _add_denoise(command("denoise", "Denoise images, stacks and volumes of any size: PNG, JPEG, "
                         "TIFF, Zarr, NIfTI, DICOM, HDF5, FITS, MRC, CZI, ND2, LIF and more."))

    _add_segment(command("segment", "Find, outline and measure the objects of noisy images."))

    noise = command("noise", "Say what noise each file has.")
    _add_inputs(noise)
    noise.add_argument("--json", action="store_true", help="print one JSON record for each channel")
    noise.add_argument("--plot", type=Path, metavar="FILE",
                       help="draw the variance against the level, and the spectrum, as in a.png")

    add = command("check-device", "Compare a GPU with the CPU, and time both.").add_argument
    add("--device", metavar="D", help="cuda, cuda:1, mps, ... (default: the GPU that there is)")
    # fmt: on
    add_commands(commands)
    return parser


# fmt: off
def _add_inputs(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("what to read").add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="image files, or folders of them")
    add("--recursive", action="store_true", help="read subfolders too")
    add("--dataset", metavar="NAME", help="which image of an HDF5 or a FITS file")
    add("--volume", action="store_true",
        help="take each z-stack or folder of slices as one volume, with the file's spacing")
    add("--spacing", type=_spacing, metavar="Z,Y,X", help="the same, with this spacing")
    add("--movie", action="store_true", help="take the time points together, which is far cleaner")
    add("--axes", type=str.upper, metavar="TZCYX",
        help="name the axes in the file's order: T makes a movie, Z a volume, B separate images")
    add("--within", type=Path, metavar="FILE",
        help="an image that is not 0 where to work; the rest is left as it is")
    add("--mask", type=Path, metavar="FILE",
        help="an image that is 0 where pixels are missing, and are to be made up")
    return add


def _add_files(parser: argparse.ArgumentParser) -> Any:
    add = _add_inputs(parser)
    add("--max-pixels", type=positive, metavar="N",
        help="take no more into memory; stream or refuse a larger file (default: 500 million)")
    add = parser.add_argument_group("what to write").add_argument
    add("-o", "--output", required=True,
        help="a file for one input file; else a folder, in which each keeps its name")
    add("--json", action="store_true", help="print one JSON record for each frame")
    return add


def _add_segment(parser: argparse.ArgumentParser) -> None:
    add = _add_files(parser)
    add("--table", type=Path, metavar="FILE", help="a CSV with the measures of every object")
    add("--outlines", type=Path, metavar="FILE", help="a .zip for ImageJ, or .geojson for QuPath")
    add("--overlay", action="store_true", help="also write <stem>.overlay.png: outlines in red")

    add = parser.add_argument_group("what to find").add_argument
    add("--kind", choices=KINDS,
        help="things on a background, cells within walls, or grains (default: what it sees)")
    add("--diameter", type=positive, metavar="D",
        help="a usual object's width in pixels (default: what it sees)")
    add("--channel", type=_whole, metavar="C",
        help="find them in this channel alone, counted from 0; they are measured in all")
    _add_how(parser, "a trained network (default), or plain D-MS tuned to each image")
    parser.set_defaults(fill=True, skip_existing=False, scheduler=None, boundaries=False,
                        tune_once=False, save_plan=None)


def _add_denoise(parser: argparse.ArgumentParser) -> None:
    add = _add_files(parser)
    add("--contours", action="store_true", help="also write <stem>.contours.png")
    add("--overlay", action="store_true", help="also write <stem>.overlay.png: contours in red")
    add("--labels", action="store_true",
        help="also write <stem>.labels.png: a number for each region, the background's too")
    add("--boundaries", action="store_true",
        help="also write <stem>.boundaries.png: the network's object boundaries")
    add("--removed", action="store_true",
        help="also write <stem>.removed.tif: the input minus the result")
    add("--dtype", choices=["same", "float32"],
        help="of the result (default: the input's, or float32 where that would lose light)")
    add("--fill", action="store_true", help="fill no-data pixels and NaN from their neighbours")
    add("--skip-existing", action="store_true", help="skip inputs whose outputs all exist")

    add = _add_how(parser, "plain D-MS tuned to each image (default), or a cleaner network")
    add("--tune-once", action="store_true",
        help="tune on the first frame, and use that for the whole stack or folder")
    add("--save-plan", type=Path, metavar="FILE", help="tune once, and save what was found")
    add("--scheduler", metavar="ADDRESS", help="send the blocks to this dask cluster")


def _add_how(parser: argparse.ArgumentParser, models: str) -> Any:
    add = parser.add_argument_group("how to denoise").add_argument
    add("--model", choices=["dms", "unrolled"], help=models)
    add("--weights", type=Path, metavar="FILE", help="for the network, from adapt or train")
    add("--noise", choices=["auto", "white"], help="find its kind (default), or take it as white")
    add("--sigma", type=positive, metavar="S",
        help="the level of white noise in the file's own values, as 12.75 of 255")
    add("--blur", type=_blur, metavar="PSF_FILE|SIGMA",
        help="undo a blur: an image of a bead, or a Gaussian's sigma in pixels, as 1.5 or 2.5,1,1")
    add("--preset", choices=["default", "paper"], help="the noise estimate and the search to use")
    add("--seed", type=_whole, default=0, help="of the tuning's random probes (default: 0)")
    add("--plan", type=Path, metavar="FILE", help="use a saved plan, and tune nothing")
    add("--device", metavar="D", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    return add
# fmt: on


def _settle_axes(args: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    args.volume |= args.spacing is not None
    if (letters := args.axes) is None:
        return
    for letter, flag in {"Z": "volume", "T": "movie"}.items():
        if getattr(args, flag) and letter not in letters:
            parser.error(f"--axes {letters} has no {letter}, which a {flag} needs")
        setattr(args, flag, letter in letters)
    if {"B", "T"} <= set(letters):  # a scene has room for separate movies only as its slices
        if args.volume:
            parser.error(f"--axes {letters}: a file's axes may have two of B, T and Z, not all")
        args.axes = letters.replace("B", "Z")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    args = parser.parse_args(argv)
    if hasattr(args, "axes"):
        _settle_axes(args, parser)
    if getattr(args, "diameter", None) and args.diameter < MIN_DIAMETER:
        parser.error(f"--diameter is an object's width in pixels, {MIN_DIAMETER} or more")
    if args.command not in _MODELS:
        return args
    if args.plan and (given := next((x for x in _IN_A_PLAN if getattr(args, x)), None)):
        parser.error(f"--{given.replace('_', '-')} is for fitting a plan, but --plan gives one")
    args.model, args.noise = args.model or _MODELS[args.command], args.noise or "auto"
    for name in ("boundaries", "weights"):
        if getattr(args, name) and args.model != "unrolled" and not args.plan:
            parser.error(f"--{name} needs --model unrolled")
    args.preset, args.tune_once = args.preset or "default", args.tune_once or bool(args.save_plan)
    return args
