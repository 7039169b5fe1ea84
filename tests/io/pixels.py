"""What the tests of files share."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile

import dms_torch as dms


def random_pixels(shape, dtype="uint8"):
    values = np.random.default_rng(0).random(shape)
    return (values * np.iinfo(dtype).max if np.dtype(dtype).kind != "f" else values).astype(dtype)


def rewrite(source, target):
    picture = dms.read_image(source)
    dms.write_image(target, picture.pixels.astype(np.float64), like=picture)
    return picture


def needs(module, extra):
    return pytest.importorskip(module, reason=f"{module} comes with the extra '{extra}'")


def write_stk(path, planes, z_step=0.5):
    """MetaMorph lists one page, and counts its planes in a tag that runs past its own length."""
    depth = np.tile(np.array([100 * z_step, 100, 2456000, 0, 2456000, 0], "<u4"), len(planes))
    uic = [(33628, 4, 2, (0, 0), True), (33629, 4, len(depth), depth.tolist(), True)]
    tifffile.imwrite(path, planes[0], metadata=None, extratags=uic, description="Exposure: 5 ms")
    entry = struct.Struct("<HHI")
    data = Path(path).read_bytes().replace(entry.pack(33628, 4, 2), entry.pack(33628, 4, 1))
    data = data.replace(entry.pack(33629, 4, len(depth)), entry.pack(33629, 5, len(planes)))
    Path(path).write_bytes(data + planes[1:].tobytes())


def png_chunk(name, contents):
    body = name + contents
    return struct.pack(">I", len(contents)) + body + struct.pack(">I", zlib.crc32(body))


def overwrite(path, **tags):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name, value in tags.items():
            tiff.pages[0].tags[name].overwrite(value)
