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


def write_mrc(path, pixels, patches):
    """With the bytes at some offsets of its header replaced."""
    needs("mrcfile", "formats").write(path, np.ascontiguousarray(pixels), overwrite=True)
    with Path(path).open("r+b") as file:
        for offset, data in patches.items():
            file.seek(offset)
            file.write(data)


def write_ngff(path, pixels, version, names="zyx", paths=("0",)):
    """An OME-Zarr with voxels of (2, 0.5, 0.5) µm, which starts at (5, 60, 70)."""
    group = needs("zarr", "large").open_group(path, mode="w", zarr_format=2 + (version > "0.4"))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in names]
    pairs = ("scale", [2, 0.5, 0.5]), ("translation", [5, 60, 70])
    frame, moves = {"axes": axes}, [{"type": kind, kind: values} for kind, values in pairs]
    if version == "0.6":
        frame = {"coordinateSystems": [{"name": "stage", "axes": axes}]}
        moves = [{"type": "sequence", "output": {"name": "stage"}, "transformations": moves}]
    images = []
    for name in paths:
        group.create_array(name, data=np.array(pixels))
        images.append(frame | {"datasets": [{"path": name, "coordinateTransformations": moves}]})
    ome = {"version": version, "multiscales": images}
    group.attrs.update(ome if version == "0.4" else {"ome": ome})
    return group


def dicom_sample(name):
    return Path(needs("pydicom", "formats").__file__).parent / f"data/test_files/{name}.dcm"


def write_series(folder, values, slopes=None):
    """Coronal slices 2.5 mm apart, whose names and numbers are not in their order."""
    Path(folder).mkdir()
    source = needs("pydicom", "formats").dcmread(dicom_sample("CT_small"))
    source.update({"Rows": values.shape[-2], "Columns": values.shape[-1]})
    source.update({"PixelSpacing": [0.5, 0.75], "ImageOrientationPatient": [1, 0, 0, 0, 0, -1]})
    del source.PixelPaddingValue
    names, depth = [], values.shape[-3]
    for k, plane in enumerate(values.reshape(-1, *values.shape[-2:])):
        slope = slopes[k] if slopes else 1
        source.update({"RescaleSlope": slope, "RescaleIntercept": -1200})
        source.ImagePositionPatient = [10, 20 + 2.5 * (k % depth), 30]
        source.InstanceNumber = k // depth * depth + depth - k % depth
        source.PixelData = ((plane + 1200) / slope).astype("<i2").tobytes()
        names.append(f"IM{k * 7 % 17}")
        source.save_as(Path(folder, names[-1]))
    return names
