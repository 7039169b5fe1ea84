"""Time, PSNR and peak memory of this project and its peers, on the same inputs and threads."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from experiments.benchmark import jobs, objects, processes, slowest, solver
from experiments.benchmark.setting import Setting, photographs

PARTS = (
    *(solver.kernels, solver.volume_kernel, solver.layer, solver.network),
    *(jobs.denoisers, jobs.kinds, jobs.scaling, jobs.frames),
    *(jobs.real_noise, jobs.deblurring, jobs.filling, jobs.volumes),
    *(slowest.slowest, slowest.slowest_deblurring),
    *(objects.segment, objects.movies),
    processes.start_up,
)


def main(argv: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="holds BSD68 and real images (default: PyWavelets' photographs)"
    )
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument(
        "--against", type=Path, metavar="DIR", help="another checkout, whose denoise is timed too"
    )
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to see that it runs")
    args = parser.parse_args(argv)
    if args.against and not (args.against / "dms_torch" / "__init__.py").is_file():
        parser.error(f"{args.against} is not a checkout: it has no dms_torch package")
    try:
        clean = photographs(args.data)
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}\n")
    setting = Setting(
        clean[:2, :, :40, :48] if args.quick else clean, args.data, args.against, args.quick
    )
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    start = time.perf_counter()
    for name in args.only or parts:
        parts[name](setting)
    print(f"\nThe benchmark took {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
