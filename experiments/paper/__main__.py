"""Reproduce the paper: each figure as PNG, each table as CSV. Run it again to resume."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from experiments.paper import geometries, maps, photographs, probes, rival
from experiments.paper.study import Study

PARTS = {
    "geometries": geometries.gallery,
    "maps": maps.risk_maps,
    "probes": probes.scatter,
    "speed": maps.grid_against_sugar,
    "table1": geometries.table,
    "trof": rival.comparison,
    "bsd": photographs.comparison,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add("--data", type=Path, metavar="DIR", help="the folder with ellipse-128.pgm and BSD68")
    add("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    add("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    add("--quick", action="store_true", help="everything at a small size, with no data needed")
    add("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    try:
        study = Study(args.output, args.data, args.device, args.quick, args.seed)
        for name in args.only or PARTS:
            tqdm.write(f"\n== {name} ==")
            with torch.no_grad():
                PARTS[name](study)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command goes on from here.")


if __name__ == "__main__":
    main()
