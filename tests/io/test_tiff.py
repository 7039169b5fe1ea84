from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import dms_torch as dms
from tests.io.pixels import random_pixels, rewrite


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


@pytest.mark.parametrize("extras", [None, [0], [2, 0]], ids=["undeclared", "unspecified", "two"])
def test_samples_after_the_colours_pass_as_alpha(extras):
    samples = random_pixels((6, 7, 3 + len(extras or [0])))
    tifffile.imwrite("a.tif", samples, photometric="rgb", extrasamples=extras or [2], metadata=None)
    if not extras:  # as OpenCV writes it
        Path("a.tif").write_bytes(
            Path("a.tif").read_bytes().replace(b"\x52\1\3\0", b"\x52\xff\3\0")
        )
    assert rewrite("a.tif", "b.tif").pixels.shape[1] == 3
    with tifffile.TiffFile("b.tif") as back:
        assert back.pages[0].photometric == tifffile.PHOTOMETRIC.RGB
        assert_array_equal(back.asarray(), samples)


def test_premultiplied_alpha_is_divided_out_for_png():
    samples = np.full((4, 5, 4), (20, 40, 50, 51), np.uint8)
    tifffile.imwrite("a.tif", samples, photometric="rgb", extrasamples=["assocalpha"])
    rewrite("a.tif", "b.png")
    assert dms.read_image("b.png").interleaved()[0, 0, 0].tolist() == [100, 200, 250, 51]


def test_pages_keep_their_order_and_their_own_palettes():
    pages = [Image.new("RGB", (5, 4), (40 * k, 9, 200 - k)).quantize(4) for k in range(4)]
    with tifffile.TiffWriter("a.tif") as tiff:
        for k, page in enumerate(pages):
            table = 257 * np.resize(page.getpalette(), (256, 3)).T.astype(np.uint16)
            tiff.write(
                np.array(page), colormap=table, compression=[None, "lzw"][k % 2], metadata=None
            )
    assert dms.read_image("a.tif").pixels[:, 0, 0, 0].tolist() == [0, 40, 80, 120]


def test_a_stack_that_lists_only_its_first_page():
    tifffile.imwrite("a.tif", random_pixels((5, 8, 9)), imagej=True, truncate=True)
    rewrite("a.tif", "b.tif")
    assert_array_equal(tifffile.imread("b.tif"), random_pixels((5, 8, 9)))


def test_a_micron_sign_and_other_tags_are_kept():
    tags = [(33550, "d", 3, (0.5, 0.5, 0.0), True), (271, "s", 0, "Maker", True)]
    text = b"ImageJ=1.53t\nunit=\xb5m\n"
    tifffile.imwrite(
        "a.tif", random_pixels((8, 9)), description=text, metadata=None, extratags=tags
    )
    rewrite("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as back:
        assert back.imagej_metadata["unit"] == "\\u00B5m"
        assert [back.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]


def test_an_ome_file_does_not_point_to_its_source():
    values = random_pixels((2, 8, 9))
    xml = tifffile.OmeXml()
    xml.addimage(values.dtype, values.shape, (2, 1, 1, 8, 9, 1), axes="CYX")
    own = '"2"><UUID FileName="a.ome.tif">urn:uuid:1</UUID></TiffData>'
    text = xml.tostring().replace('"2"/>', own)
    assert "a.ome.tif" in text
    tifffile.imwrite("a.ome.tif", values, description=text, metadata=None)
    assert rewrite("a.ome.tif", "b.ome.tif").frame_channels == (0, 1)
    with tifffile.TiffFile("b.ome.tif") as back:
        assert "a.ome.tif" not in back.ome_metadata
        assert_array_equal(back.asarray(), values)
