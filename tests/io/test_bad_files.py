import contextlib
import errno
import logging
import os
import struct
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import dms_torch as dms
from tests.io.pixels import overwrite, random_pixels
from tests.scenes import python


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("a.gif", np.zeros((4, 4)), "must end in"),
        ("a.png", np.zeros((2, 1, 4, 4), np.uint8), "one frame"),
        ("a.png", np.zeros((5, 8, 8), np.uint8), "5 channels"),
        ("a.png", np.full((4, 4), 1e3), "scale them"),
        ("a.tif", np.zeros((8, 8, 3)), "moveaxis"),
        ("a.tif", np.full((4, 4), np.nan), "NaN"),
    ],
)
def test_what_cannot_be_written_is_refused(name, image, cause):
    with pytest.raises(dms.ImageFileError, match=cause):
        dms.write_image(name, image)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_no_other(monkeypatch, fault):
    def fail(_):
        raise fault

    Path("a.png").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(fault)):
        dms.write_image("a.png", np.zeros((4, 4), np.uint8))
    assert [(x.name, x.read_text()) for x in Path().iterdir()] == [("a.png", "old")]


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
@pytest.mark.parametrize(
    ("suffix", "frames"),
    [(x, 1) for x in (".png", ".jpg", ".tif", ".ppm", ".bmp", ".webp", ".npy")] + [(".tif", 4)],
)
def test_a_truncated_file_is_refused(suffix, frames, share):
    path = Path(f"a{suffix}")
    dms.write_image(path, random_pixels((frames, 3, 40, 40)))
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(dms.ImageFileError, match=f"Cannot read a{suffix}.*truncated"):
        dms.read_image(path)


@pytest.mark.parametrize(("contents", "cause"), [(b"", "empty"), (b"<html>", "not a PNG")])
def test_what_is_no_image_is_refused(contents, cause):
    Path("a.png").write_bytes(contents)
    with pytest.raises(dms.ImageFileError, match=cause):
        dms.read_image("a.png")


def test_nothing_is_unpickled():
    class Marker:
        def __reduce__(self):
            return os.mkdir, ("unpickled",)

    np.save("a.npy", np.array([[Marker()]]), allow_pickle=True)
    with pytest.raises(dms.ImageFileError, match="object"):
        dms.read_image("a.npy")
    assert not Path("unpickled").exists()


def test_the_limit_on_pixels_is_adjustable_and_counts_all_frames():
    dms.write_image("a.tif", random_pixels((3, 1, 10, 10)))
    assert dms.read_image("a.tif", max_pixels=300).pixels.size == 300
    with pytest.raises(dms.ImageFileError, match="300 pixels"):
        dms.read_image("a.tif", max_pixels=299)


def write_files_that_declare_billions(side=60_000):
    def patched(name, find, replacement):
        Image.new("L", (259, 259)).save(name)
        data = Path(name).read_bytes()
        assert find in data
        Path(name).write_bytes(data.replace(find, replacement, 1))

    def png_header(size):
        chunk = b"IHDR" + struct.pack(">IIBBBBB", size, size, 8, 0, 0, 0, 0)
        return chunk + struct.pack(">I", zlib.crc32(chunk))

    patched("a.png", png_header(259), png_header(side))
    patched("a.jpg", struct.pack(">HH", 259, 259), struct.pack(">HH", side, side))
    patched("a.bmp", struct.pack("<II", 259, 259), struct.pack("<II", side, side))
    patched("a.pgm", b"259 259", b"%d %d" % (side, side))
    tifffile.imwrite("a.tif", np.zeros((8, 8), np.uint8), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength"):
            tiff.pages[0].tags[tag].overwrite(side)
    with Path("a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")
def test_a_huge_declared_size_is_refused_under_a_memory_cap():
    write_files_that_declare_billions()
    script = """
import pathlib, resource, dms_torch as dms
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
for path in pathlib.Path().iterdir():
    try:
        dms.read_image(path)
    except dms.ImageFileError as error:
        print(error)
"""
    run = python("-c", script, OPENBLAS_NUM_THREADS="1")
    assert run.stdout.count("declares 3,600,000,000 pixels") == 6, run.stdout + run.stderr


def test_malformed_exif_costs_only_itself():
    Image.new("L", (4, 4), 7).save("a.png", exif=b"Exif\0\0junk")
    with pytest.warns(dms.ImageFileWarning, match="EXIF"):
        assert (dms.read_image("a.png").pixels == 7).all()


def test_like_must_be_a_picture():
    with pytest.raises(TypeError, match="read_image"):
        dms.write_image("b.png", np.zeros((4, 4)), like="a.png")


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True}, {"metadata": None, "compression": "zlib"}]
)
def test_a_cut_tiff_is_refused_wherever_it_is_cut_and_whatever_is_logged(options, request):
    values = random_pixels((3, 6, 5))
    tifffile.imwrite("a.tif", values, photometric="minisblack", **options)
    whole = Path("a.tif").read_bytes()
    logging.disable()
    request.addfinalizer(lambda: logging.disable(logging.NOTSET))
    for length in range(4, len(whole), 7):
        Path("a.tif").write_bytes(whole[:length])
        with contextlib.suppress(dms.ImageFileError):  # the last bytes may be padding
            assert np.array_equal(dms.read_image("a.tif").pixels[:, 0], values), length


def test_a_sound_file_that_cannot_be_decoded_is_not_called_damaged():
    Image.new("LAB", (8, 8)).save("lab.tif")
    for name, compression in (("old.tif", 6), ("odd.tif", 32809)):
        tifffile.imwrite(name, random_pixels((8, 9)))
        overwrite(name, Compression=compression)
    info = struct.pack("<I2i2HI20x3I", 40, 2, 2, 1, 32, 3, 0x3FF00000, 0xFFC00, 0x3FF)
    Path("ten.bmp").write_bytes(struct.pack("<2sI4xI", b"BM", 82, 66) + info + bytes(16))
    Image.new("L", (8, 8)).save("deep.jpg")
    frame = b"\xff\xc0\0\x0b\x08", b"\xff\xc1\0\x0b\x0c"
    Path("deep.jpg").write_bytes(Path("deep.jpg").read_bytes().replace(*frame))
    causes = {"lab.tif": "CIELAB", "old.tif": "old-style JPEG", "odd.tif": "THUNDERSCAN"}
    Path("pair.hdr").write_bytes(bytes(344) + b"ni1\0")
    Path("a.jp2").write_bytes(b"\0\0\0\x0cjP  \r\n\x87\n")
    np.savez("a.npz", np.zeros(1))
    causes |= {"pair.hdr": "one .nii", "a.jp2": "JPEG 2000", "a.npz": "Unpack"}
    for name, cause in (causes | {"ten.bmp": "bitfields", "deep.jpg": "12-bit"}).items():
        with pytest.raises(dms.ImageFileError, match=f"{name}: it is of an unsupported.*{cause}"):
            dms.read_image(name)


def test_a_missing_extra_is_named_with_the_line_that_installs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(ImportError, match=r'a.nii: nibabel.*pip install "dms-torch\[formats\]"'):
        dms.write_image("a.nii", np.zeros((4, 4)))
    assert not list(Path().iterdir())
