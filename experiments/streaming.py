"""Do blocks agree with the whole array, and what does streaming cost in memory and in time?

python -m experiments.streaming [--gigabytes 4] [--folder DIR] [--only PART] [--quick]

Peak memory is read as Linux reports it.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from scipy.ndimage import gaussian_filter, uniform_filter

import dms_torch as dms
from dms_torch.io.files import open_image
from dms_torch.io.lazy import Planes
from dms_torch.io.streaming import write_scenes
from experiments.tables import Row, show

TILE = 32, 128, 128
"""The phantom that a large volume repeats, mirrored, under fresh noise."""
WAYS = {"slices": [], "volume": ["--spacing", "1,1,1"], "movie": ["--movie"]}

_MEASURED_RUN = """
import json, math, re, sys, time
import dask.array
from dms_torch.cli import inputs, main
if sys.argv[1] != "by itself":
    inputs.LARGE_FILE = inputs.LARGE_FRAME = 0 if sys.argv[1] == "streamed" else math.inf
wall, cpu = time.perf_counter(), time.process_time()
assert main(sys.argv[2:]) == 0
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(json.dumps([peak, time.perf_counter() - wall, time.process_time() - cpu]))
"""


def noisy_cases(side: int) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    """Each with the options that it needs."""
    rng = np.random.default_rng(0)
    clean = dms.cells((side, 2 * side), 40).image
    white = rng.normal(clean[0], 0.05).astype("f4")
    yield "white", white, {}
    microscope = dms.Microscope(photons=30, correlation="optics", row_sigma=0.02, outliers=1e-4)
    yield "photons, stripes", dms.simulate_noise(clean[None], microscope, seed=0)[0].numpy(), {}
    filters = np.tile([[0.5, 1], [1, 0.35]], (side // 2, side))
    yield "mosaic", rng.normal(clean[0].numpy() * filters, 0.02).astype("f4"), {}
    yield "half missing", white, {"mask": rng.random(white.shape) < 0.5}
    soft = uniform_filter(clean[0].numpy(), 3)
    yield "blur", rng.normal(soft, 0.01).astype("f4"), {"blur": np.ones((3, 3))}
    volume = dms.cells((side // 8, side // 8, side), 40).image[0]
    yield "volume", rng.normal(volume, 0.05).astype("f4"), {"spacing": (1, 1, 1)}


def agreement(side: int, models: Sequence[str]) -> Iterator[Row]:
    """In the smallest blocks that there can be. A seam would show as a line that is far off."""
    for model, (name, noisy, options) in product(models, noisy_cases(side)):
        plan = dms.fit(noisy, model=model, **options)
        lazy = plan.apply(da.from_array(noisy, 37)).image
        error = (100 * (lazy.compute() - plan(noisy).image.numpy()) / plan.noises[0].sigma) ** 2
        lines = (np.moveaxis(error, k, 0).reshape(n, -1).mean(1) for k, n in enumerate(error.shape))
        yield {
            "model": model,
            "case": name,
            "halo": plan.halo,
            "blocks": lazy.npartitions,
            "rms, % of σ": error.mean() ** 0.5,
            "on the worst line": max(map(max, lines)) ** 0.5,
        }


def write_volume(path: Path, gigabytes: float, dtype: str) -> int:
    """A stack of about this size, as deep as a quarter of its width. It gives its voxel count."""
    depth = round((gigabytes * 1e9 / np.dtype(dtype).itemsize / 16) ** (1 / 3))
    rng = np.random.default_rng(0)
    # Without texture the best β is far above that of real data, and takes hundreds of iterations.
    texture = gaussian_filter(rng.normal(0, 1500, TILE), 1.5).astype("f4")
    tile = 1000 + 2000 * dms.cells(TILE, 20).image[0].numpy() + texture
    noise = rng.normal(0, 100, (4 * depth + 256, 4 * depth + 256)).astype("f4")
    corners = rng.permutation(256**2)

    def mirrored(part: slice, side: int) -> np.ndarray:
        return np.abs(np.arange(part.start, part.stop) % (2 * side - 2) - side + 1)

    def plane(place: tuple[int, ...], box: tuple[slice, ...]) -> np.ndarray:
        z = place[2]
        top, left = divmod(int(corners[z]), 256)
        (index,), rows, columns = map(mirrored, (slice(z, z + 1), *box), TILE)
        return tile[index][rows][:, columns] + noise[top:, left:][box]

    volume = Planes(plane, (1, 1, depth, 4 * depth, 4 * depth), dtype, 3)
    write_scenes(path, [volume])
    return volume.size


def run_command(route: str, source: Path, *options: str) -> list[float]:
    """The peak of resident memory, and the seconds of the clock and of the processor."""
    target = source.with_name(f"out{source.suffix}")
    command = [sys.executable, "-c", _MEASURED_RUN, route, "denoise", source, "-o", target]
    done = subprocess.run([*command, *options], stdout=subprocess.PIPE, text=True, check=True)  # type: ignore[list-item]
    return json.loads(done.stdout.splitlines()[-1])


def memory(args: argparse.Namespace) -> Iterator[Row]:
    for size, suffix in product((args.gigabytes / 10, args.gigabytes), args.formats):
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            source = Path(folder) / f"noisy.{suffix}"
            voxels = write_volume(source, size, args.dtype)
            for way in args.ways:
                route = "streamed" if args.quick else "by itself"
                peak, _, cpu = run_command(route, source, *WAYS[way])
                row = {"format": suffix, "file, GB": size, "as": way, "peak, GB": peak / 1e9}
                yield row | {"CPU ns a voxel": 1e9 * cpu / voxels}


def speed(args: argparse.Namespace) -> Iterator[Row]:
    """On a file that fits in memory, with one saved plan for both."""
    for suffix, way in product(args.formats, args.ways):
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            source, plan = Path(folder) / f"noisy.{suffix}", Path(folder) / "plan.safetensors"
            voxels = write_volume(source, args.gigabytes / 20, args.dtype)
            corner = open_image(source, volume=True)[0].pixels[0, 0, :32, :128, :128]
            axes = {"slices": "BYX", "volume": "ZYX", "movie": "TYX"}[way]
            dms.fit(corner, axes=axes).save(plan)
            whole, streamed = (
                run_command(route, source, "--plan", str(plan)) for route in ("whole", "streamed")
            )
            yield {
                "format": suffix,
                "as": way,
                "voxels, millions": voxels / 1e6,
                "streamed over in memory, clock": streamed[1] / whole[1],
                "processor": streamed[2] / whole[2],
            }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--gigabytes", type=float, default=4, help="of the large file, before any compression")
    add("--dtype", default="uint16", choices=["uint16", "float32"])
    add("--formats", nargs="+", default=["zarr", "tif"], choices=["zarr", "tif", "mrc", "npy"])
    add("--ways", nargs="+", default=list(WAYS), choices=WAYS)
    add("--folder", type=Path, help="with room for three times that (default: the temporary one)")
    add("--only", choices=["agreement", "memory", "speed"])
    add("--quick", action="store_true", help="tiny, to check that it runs")
    args = parser.parse_args(argv)
    if args.quick:
        args.gigabytes, args.formats, args.ways = 0.002, ["tif"], ["volume"]
    blocks = agreement(192, ["dms"]) if args.quick else agreement(640, ["dms", "unrolled"])
    for name, title, rows in (
        ("memory", "The command's peak memory", memory(args)),
        ("speed", "Time, streamed and in memory", speed(args)),
        ("agreement", "Blocks against the whole array", blocks),
    ):
        if args.only in (None, name):
            show(title, list(rows))


if __name__ == "__main__":
    main()
