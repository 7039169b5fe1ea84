import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps

import dms_torch as dms
from tests.io.pixels import random_pixels, rewrite

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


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
    dms.write_image("b.pgm", picture.pixels * 2.0, like=picture, dtype="same")
    header = b"P5\n# caf\xe9\n3 1\n4095\n"
    assert Path("b.pgm").read_bytes() == header + struct.pack(">3H", 0, 34, 4095)


def test_values_are_rounded_and_clipped():
    like = dms.Picture(np.zeros((1, 1, 1, 4), np.uint8))
    dms.write_image("a.png", torch.tensor([[-3.0, 1.4, 1.6, 300.0]]), like=like, dtype="same")
    assert dms.read_image("a.png").pixels.ravel().tolist() == [0, 1, 2, 255]


def test_a_loss_of_depth_is_said_and_white_stays_white():
    with pytest.warns(dms.ImageFileWarning, match="BMP cannot hold uint16.*8 bits"):
        dms.write_image("a.bmp", np.array([[0, 257 * 100, 65535]], np.uint16))
    assert dms.read_image("a.bmp").pixels.ravel().tolist() == [0, 100, 255]


def test_a_white_that_the_format_cannot_state_is_said():
    with pytest.warns(dms.ImageFileWarning, match="white is 4095"):
        dms.write_image("a.png", dms.Picture(np.ones((1, 1, 4, 4), np.uint16), peak=4095))
