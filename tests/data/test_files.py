import errno
import os
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps

import dms_torch as dms
from tests.scenes import python

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def random_pixels(shape, dtype="uint8"):
    values = np.random.default_rng(0).random(shape)
    return (values * np.iinfo(dtype).max if np.dtype(dtype).kind != "f" else values).astype(dtype)


def rewrite(source, target):
    picture = dms.read_image(source)
    dms.write_image(target, picture.pixels.astype(np.float64), like=picture)
    return picture


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("size", [(1, 1), (1, 7), (9, 6)])
@pytest.mark.parametrize(
    ("suffix", "dtype"),
    [(x, "uint8") for x in (".png", ".TIF", ".pnm", ".bmp", ".npy")]
    + [(x, "uint16") for x in (".PNG", ".tiff", ".ppm", ".npy")]
    + [
        (x, y)
        for x in (".tif", ".npy")
        for y in ("int16", "uint32", "float16", "float32", "float64")
    ],
)
def test_a_round_trip_keeps_every_bit(suffix, dtype, size, channels):
    pixels, name = random_pixels((1, channels, *size), dtype), f"été à l'île{suffix}"
    dms.write_image(name, dms.Picture(pixels))
    assert_array_equal(dms.read_image(name).pixels, pixels, strict=True)


@pytest.mark.parametrize(
    ("suffix", "dtype", "channels"),
    [(".png", d, c) for d in ("uint8", "uint16") for c in (1, 3)]
    + [(".tif", "uint16", 1), (".tif", "uint8", 3), (".webp", "uint8", 3), (".bmp", "uint8", 3)],
)
def test_alpha_profile_and_pixel_size_are_kept(suffix, dtype, channels):
    planes = random_pixels((1, channels + 1, 6, 7), dtype)
    planes[:, -1, :2] = 0
    profile, dpi = (
        (None if suffix == ".bmp" else PROFILE),
        (None if suffix == ".webp" else (254, 254)),
    )
    dms.write_image(
        f"a{suffix}", dms.Picture(planes[:, :-1], planes[:, -1:], icc_profile=profile, dpi=dpi)
    )
    rewrite(f"a{suffix}", f"b{suffix}")
    back = dms.read_image(f"b{suffix}")
    assert_array_equal(np.concatenate([back.pixels, back.alpha], 1), planes, strict=True)
    assert back.icc_profile == profile
    assert back.dpi == (dpi and pytest.approx(dpi, rel=1e-3))


def test_sixteen_bit_colour_agrees_with_other_libraries():
    samples = random_pixels((5, 6, 3), "uint16")
    Path("a.png").write_bytes(imagecodecs.png_encode(samples))
    rewrite("a.png", "b.tif")
    assert_array_equal(tifffile.imread("b.tif"), samples, strict=True)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_output_is_upright_as_a_viewer_shows_the_input(suffix, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(random_pixels((5, 8, 3))).save(f"a{suffix}", exif=exif)
    rewrite(f"a{suffix}", "b.png")
    with Path(f"a{suffix}").open("rb") as before, Image.open("b.png") as after:
        assert_array_equal(*(ImageOps.exif_transpose(x) for x in (after, Image.open(before))))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp"])
def test_a_palette_becomes_its_colours(suffix):
    image = Image.fromarray(random_pixels((8, 9, 3))).quantize(16)
    image.save(f"a{suffix}")
    rewrite(f"a{suffix}", f"b{suffix}")
    assert_array_equal(dms.read_image(f"b{suffix}").interleaved()[0], image.convert("RGB"))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp"])
def test_one_bit_images(suffix):
    mask = random_pixels((8, 9)) > 100
    Image.fromarray(mask).save(f"a{suffix}")
    rewrite(f"a{suffix}", f"b{suffix}")
    with Image.open(f"b{suffix}") as back:
        assert_array_equal(back, mask)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk_stays_cmyk(suffix):
    Image.new("CMYK", (8, 8), (10, 90, 160, 30)).save(f"a{suffix}")
    assert rewrite(f"a{suffix}", f"b{suffix}").alpha is None
    with Image.open(f"b{suffix}") as back:
        assert back.mode == "CMYK"
        assert back.getpixel((4, 4)) == pytest.approx((10, 90, 160, 30), abs=2)
    with pytest.warns(dms.ImageFileWarning, match="CMYK"):
        rewrite(f"a{suffix}", "b.png")


def test_a_phones_jpeg_with_a_second_picture():
    Image.new("RGB", (16, 8)).save(
        "a.jpg", "MPO", save_all=True, append_images=[Image.new("RGB", (4, 4))]
    )
    assert dms.read_image("a.jpg").pixels.shape == (1, 3, 8, 16)


@pytest.mark.parametrize(
    ("shape", "options", "frames", "channels"),
    [
        ((3, 8, 9), {"photometric": "minisblack"}, 3, 1),
        ((4, 8, 9), {"photometric": "minisblack", "metadata": None, "compression": "lzw"}, 4, 1),
        ((3, 8, 9), {"photometric": "rgb", "planarconfig": "separate"}, 1, 3),
        ((2, 8, 9, 3), {"photometric": "rgb", "compression": "zlib", "byteorder": ">"}, 2, 3),
        ((32, 48), {"tile": (16, 16), "bigtiff": True, "compression": "zstd"}, 1, 1),
        ((8, 9), {"photometric": "miniswhite", "compression": "packbits"}, 1, 1),
        ((3, 2, 8, 9), {"imagej": True, "metadata": {"axes": "ZCYX", "unit": "um"}}, 6, 1),
        ((5, 2, 8, 9), {"ome": True, "metadata": {"axes": "TCYX", "PhysicalSizeX": 0.1}}, 10, 1),
    ],
)
def test_a_tiff_comes_back_as_it_was(shape, options, frames, channels):
    values = random_pixels(shape, "uint16")
    tifffile.imwrite("a.tif", values, resolution=(9.5, 4), resolutionunit="CENTIMETER", **options)
    assert rewrite("a.tif", "b.tif").pixels.shape[:2] == (frames, channels)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert_array_equal(after.asarray(), values, strict=True)
        assert after.imagej_metadata == before.imagej_metadata
        assert after.ome_metadata == before.ome_metadata
        for name in ("resolution", "resolutionunit", "photometric"):
            assert getattr(after.pages[0], name) == getattr(before.pages[0], name)


def test_a_stack_written_page_by_page():
    pages = random_pixels((3, 8, 9))
    for page in pages:
        tifffile.imwrite("a.tif", page, append=True)
    rewrite("a.tif", "b.tif")
    assert_array_equal(dms.read_image("b.tif").pixels[:, 0], pages)


@pytest.mark.parametrize("shape", [(50,), (8, 9), (8, 9, 3), (3, 8, 9), (6, 8, 9), (2, 8, 9, 3)])
def test_an_array_keeps_its_shape(shape):
    np.save("a.npy", np.asfortranarray(random_pixels(shape, "float32")))
    rewrite("a.npy", "b.npy")
    assert_array_equal(np.load("b.npy"), np.load("a.npy"), strict=True)


@pytest.mark.parametrize("start", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n", b"\r"])
def test_a_twelve_bit_text_pgm_keeps_its_units(start, newline):
    lines = [b"P2", b"# caf\xe9", b"3 1", b"4095", b"0  17\t4095 # end"]
    Path("a.pgm").write_bytes(start + newline.join(lines))
    picture = dms.read_image("a.pgm")
    dms.write_image("b.pgm", picture.pixels * 2.0, like=picture)
    assert Path("b.pgm").read_bytes() == b"P5\n3 1\n4095\n" + struct.pack(">3H", 0, 34, 4095)


def test_values_are_rounded_and_clipped():
    like = dms.Picture(np.zeros((1, 1, 1, 4), np.uint8))
    dms.write_image("a.png", torch.tensor([[-3.0, 1.4, 1.6, 300.0]]), like=like)
    assert dms.read_image("a.png").pixels.ravel().tolist() == [0, 1, 2, 255]


def test_a_loss_of_depth_is_said_and_white_stays_white():
    with pytest.warns(dms.ImageFileWarning, match="BMP cannot hold uint16.*8 bits"):
        dms.write_image("a.bmp", np.array([[0, 257 * 100, 65535]], np.uint16))
    assert dms.read_image("a.bmp").pixels.ravel().tolist() == [0, 100, 255]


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
