"""What do DICOM, HDF5 and FITS cost beside their own libraries, and in memory when streamed?

python -m experiments.formats [--gigabytes 2] [--folder DIR] [--only PART] [--quick]

Times are the processor's, and the least of several runs. Peak memory is read as Linux reports it.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pydicom
from astropy.io import fits

import dms_torch as dms
from dms_torch.io.lazy import Planes
from experiments.tables import Row, show

_STREAMED_RUN = """
import re, sys
import dms_torch as dms
(scene,) = dms.open_image(sys.argv[1])
halved = scene.to_dask((1, 1, 8, 1024, 1024)).astype("float32") / 2
dms.write_scenes(sys.argv[2], [halved], [scene])
assert abs(dms.open_image(sys.argv[2])[0].pixels[..., -1, 0, 0] - halved[..., -1, 0, 0]).max() < 1
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_series(folder: Path, planes: Any) -> None:
    """CT slices with the header of pydicom's sample."""
    header = pydicom.dcmread(Path(pydicom.__file__).parent / "data/test_files/CT_small.dcm")
    header.Rows, header.Columns = planes.shape[1:]
    folder.mkdir()
    for number in range(len(planes)):
        header.ImagePositionPatient = [0, 0, number]
        header.PixelData = planes[number].tobytes()
        header.save_as(folder / f"{number}.dcm")


def by_pydicom(source: Path, target: Path) -> None:
    header = pydicom.dcmread(source)
    values = header.pixel_array
    slope, intercept = header.get("RescaleSlope", 1), header.get("RescaleIntercept", 0)
    if (slope, intercept) != (1, 0):
        values = np.rint((pydicom.pixels.apply_rescale(values, header) - intercept) / slope)
    header.PixelData = values.astype(header.pixel_array.dtype, copy=False).tobytes()
    header.save_as(target)


def series_by_pydicom(source: Path, target: Path) -> None:
    target.mkdir(exist_ok=True)
    for path in source.iterdir():
        by_pydicom(path, target / path.name)


def by_h5py(source: Path, target: Path) -> None:
    with h5py.File(source) as old, h5py.File(target, "w") as new:
        for name, array in old.items():
            storage = {"chunks": array.chunks, "compression": array.compression}
            new.create_dataset(name, data=array[...], **storage).attrs.update(array.attrs)


def by_astropy(source: Path, target: Path) -> None:
    with fits.open(source, memmap=False, scale_back=True) as units:
        units[-1].data = units[-1].data
        units.writeto(target, overwrite=True)


def natively_by_astropy(source: Path, target: Path) -> None:
    """With the values in the processor's byte order, as PyTorch needs them and gives them."""
    with fits.open(source, memmap=False) as units:
        values = units[-1].data
        units[-1].data = values.byteswap(inplace=True).view(values.dtype.newbyteorder())
        units.writeto(target, overwrite=True)


def by_us(source: Path, target: Path) -> None:
    scenes = [scene.in_memory() for scene in dms.open_image(source)]
    dms.write_scenes(target, [scene.pixels[...] for scene in scenes], scenes)


def cases(folder: Path, frames: int) -> Iterator[tuple[str, Path, Callable[[Path, Path], None]]]:
    counts = np.random.default_rng(0).poisson(500, (frames, 512, 512)).astype("u2")
    dms.write_image(path := folder / "frames.dcm", counts[:, None])
    yield "DICOM, many frames", path, by_pydicom
    write_series(folder / "series", counts)
    yield "DICOM, one CT slice", folder / "series/0.dcm", by_pydicom
    yield "DICOM, a CT series", folder / "series", series_by_pydicom
    for name, packing in (("plain", None), ("gzip", "gzip")):
        with h5py.File(path := folder / f"{name}.h5", "w") as file:
            file.create_dataset(
                "data", data=counts[: frames // 8 if packing else None], compression=packing
            )
        yield f"HDF5, {name}", path, by_h5py
    scaled = fits.PrimaryHDU(counts.astype("i2"))
    scaled.header["BSCALE"] = 0.25
    images = {"uint16": fits.PrimaryHDU(counts), "float32": fits.PrimaryHDU(counts.astype("f4"))}
    images |= {"scaled": scaled, "Rice": fits.CompImageHDU(counts[: frames // 8].astype("i2"))}
    for name, image in images.items():
        image.writeto(path := folder / f"{name}.fits")
        yield f"FITS, {name}", path, by_astropy
    yield "FITS, float32 made native", folder / "float32.fits", natively_by_astropy


def seconds(work: Callable[[], None]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed(folder: Path, frames: int, runs: int) -> Iterator[Row]:
    for name, source, by_library in cases(folder, frames):
        ways = [partial(x, source, folder / f"out{source.suffix}") for x in (by_library, by_us)]
        theirs, ours = np.min([list(map(seconds, ways)) for _ in range(runs)], axis=0)
        yield {
            "file": name,
            "library, ms": 1e3 * theirs,
            "ours": 1e3 * ours,
            "ratio": ours / theirs,
        }


def memory(parent: Path | None, gigabytes: float) -> Iterator[Row]:
    """Reading, halving through dask, and writing. The figure includes the imports."""
    plane = np.random.default_rng(0).poisson(500, (1024, 1024)).astype("u2")
    shape = (max(2, round(gigabytes * 1e9 / plane.nbytes)), *plane.shape)
    for suffix in (".dcm", "", ".h5", ".fits"):
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            source, target = Path(folder, f"in{suffix}"), Path(folder, f"out{suffix}")
            if suffix:
                stack = Planes(lambda _, box: plane[box], (1, 1, *shape), plane.dtype, 3)
                dms.write_scenes(source, [stack])
            else:
                write_series(source, np.broadcast_to(plane, shape))
            command = [sys.executable, "-c", _STREAMED_RUN, str(source), str(target)]
            peak = 1024 * int(subprocess.check_output(command))
        yield {"format": suffix or "a DICOM series", "file, GB": gigabytes, "peak, GB": peak / 1e9}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--gigabytes", type=float, default=2, help="of each streamed file")
    add("--folder", type=Path, help="with room for four times that (default: the temporary one)")
    add("--only", choices=["speed", "memory"])
    add("--quick", action="store_true", help="tiny, to check that it runs")
    args = parser.parse_args(argv)
    if args.only != "memory":
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            rows = list(speed(Path(folder), *((8, 1) if args.quick else (128, 5))))
        show("Reading a file into memory and writing it", rows)
    if args.only != "speed":
        show("Streaming", list(memory(args.folder, 0.004 if args.quick else args.gigabytes)))


if __name__ == "__main__":
    main()
