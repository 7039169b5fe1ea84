from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import dms_torch as dms
from dms_torch.io.files import open_image
from dms_torch.io.streaming import write_scenes
from tests.io.pixels import random_pixels, rewrite, write_stk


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


def test_a_metamorph_stack_has_all_its_planes():
    planes = random_pixels((5, 8, 9), "uint16")
    write_stk("a.stk", planes)
    assert_array_equal(tifffile.imread("a.stk"), planes)
    with pytest.warns(dms.ImageFileWarning, match="33629"):
        assert rewrite("a.stk", "b.tif").axes == (("Z", 5),)
    assert_array_equal(tifffile.imread("b.tif"), planes)
    assert b"Exposure: 5 ms" in Path("b.tif").read_bytes()


@pytest.mark.parametrize(
    ("shape", "options", "read_as"),
    [
        ((12, 9, 2), {}, (1, 2, 12, 9)),
        ((12, 9, 2), {"metadata": None}, (1, 2, 12, 9)),
        ((12, 9, 2), {"planarconfig": "contig"}, (1, 2, 12, 9)),
        ((12, 9, 3), {"photometric": "minisblack"}, (1, 3, 12, 9)),
        ((3, 12, 9, 2), {}, (3, 2, 12, 9)),
        ((60, 50, 6), {}, (1, 6, 60, 50)),
        ((12, 9, 7), {"metadata": {"axes": "YXC"}}, (1, 7, 12, 9)),
        ((12, 9, 2), {"metadata": {"axes": "ZYX"}}, (12, 1, 9, 2)),
    ],
)
def test_a_short_last_axis_is_channels(shape, options, read_as):
    values = random_pixels(shape, "uint16")
    tifffile.imwrite("a.tif", values, **options)
    picture = rewrite("a.tif", "b.tif")
    assert picture.pixels.shape == read_as
    assert_array_equal(picture.interleaved().reshape(shape), values)
    assert_array_equal(tifffile.imread("b.tif"), values)


@pytest.mark.parametrize(
    ("options", "spacing"),
    [
        (
            {"imagej": True, "resolution": (4, 2), "metadata": {"spacing": 3, "unit": "um"}},
            (3, 0.5, 0.25),
        ),
        ({"imagej": True, "resolution": (4, 4), "metadata": {"unit": "micron"}}, (1, 0.25, 0.25)),
        (
            {
                "ome": True,
                "metadata": {"PhysicalSizeX": 0.1, "PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"},
            },
            (0.3, 0.1, 0.1),
        ),
    ],
)
def test_a_z_stack_tells_its_axes_and_spacing_and_so_does_its_map(options, spacing):
    values = random_pixels((2, 5, 3, 8, 9))
    metadata = options["metadata"] | {"axes": "TZCYX"}
    tifffile.imwrite("a.tif", values, **options | {"metadata": metadata})
    picture = dms.read_image("a.tif")
    dms.write_image("map.tif", picture.drawing(picture.pixels // 2))
    for each in (picture, dms.read_image("map.tif")):
        assert each.axes == (("T", 2), ("Z", 5), ("C", 3))
        assert (each.spacing, each.unit) == (pytest.approx(spacing), "µm")
    assert_array_equal(picture.as_scene().pixels, values.swapaxes(1, 2))


@pytest.mark.parametrize("bits", [4, 12])
def test_packed_samples_stay_packed(bits):
    values = random_pixels((1, 1, 5, 7), "uint16" if bits > 8 else "uint8") >> 4
    tifffile.imwrite("a.tif", values[0, 0])
    dms.write_image("b.tif", replace(dms.read_image("a.tif"), peak=2**bits - 1))
    with tifffile.TiffFile("b.tif") as back:
        assert back.pages[0].bitspersample == bits
        assert_array_equal(back.asarray(), values[0, 0])
    assert dms.read_image("b.tif").peak == 2**bits - 1


def test_images_of_one_ome_file_are_scenes_and_alike_ones_are_also_frames():
    values = random_pixels((2, 5, 8, 9))
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for name, stack in zip("ab", values, strict=True):
            tiff.write(stack, metadata={"axes": "ZYX", "Name": name})
    assert [(x.name, x.is_volume) for x in open_image("a.ome.tif")] == [("a", True), ("b", True)]
    assert_array_equal(dms.read_image("a.ome.tif", scene=1).pixels[:, 0], values[1])
    assert len(rewrite("a.ome.tif", "b.ome.tif").pixels) == 10
    assert_array_equal(tifffile.imread("b.ome.tif", series=1), values[1])


def test_pages_that_differ_are_scenes():
    pages = [random_pixels((8, 9)), random_pixels((5, 6, 3), "uint16")]
    for page in pages:
        tifffile.imwrite("a.tif", page, append=True)
    with pytest.raises(dms.ImageFileError, match=r"2 scene.*scene=0 to 1"):
        dms.read_image("a.tif")
    write_scenes("b.tif", open_image("a.tif"))
    for number, page in enumerate(pages):
        assert_array_equal(tifffile.imread("b.tif", series=number), page, strict=True)


def test_a_pyramid_is_rebuilt_from_the_new_pixels():
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        tiff.write(
            np.zeros((2, 64, 48), np.float32), tile=(16, 16), subifds=2, metadata={"axes": "CYX"}
        )
        for step in (2, 4):
            tiff.write(
                np.zeros((2, 64 // step, 48 // step), np.float32), tile=(16, 16), subfiletype=1
            )
    new = random_pixels((2, 1, 64, 48), "float32")
    dms.write_image("b.ome.tif", new, like=dms.read_image("a.ome.tif"))
    means = new.reshape(2, 16, 4, 12, 4).mean((2, 4))
    np.testing.assert_allclose(tifffile.imread("b.ome.tif", level=2), means, rtol=1e-5)


def test_what_would_pass_four_gigabytes_becomes_a_bigtiff(monkeypatch):
    monkeypatch.setattr("dms_torch.io.formats.tiff_writing._CLASSIC_BYTES", 5000)
    for frames, big in ((2, False), (9, True)):
        dms.write_image("a.tif", values := random_pixels((frames, 1, 30, 30)))
        with tifffile.TiffFile("a.tif") as tiff:
            assert tiff.is_bigtiff == big
            assert_array_equal(tiff.asarray(), values[:, 0])
