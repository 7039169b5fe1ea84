"""All is kept unless it would become false, and each loss is named."""

import re
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pywt.data
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, PngImagePlugin

import dms_torch as dms
from dms_torch.io.files import open_image
from dms_torch.io.streaming import write_scenes
from tests.io.pixels import overwrite, png_chunk, random_pixels, rewrite

pytestmark = pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">caf\xc3\xa9</x:xmpmeta>'


def tags_of(path, page=0):
    with tifffile.TiffFile(path) as tiff:
        return {tag.code: tag.value for tag in tiff.pages[page].tags}


def ramp(length, kind):
    x = np.linspace(0, 1, length)
    rows = {
        "green": [0 * x, x, 0 * x],
        "fire": [3 * x, 3 * x - 1, 3 * x - 2],
        "inverted": [1 - x] * 3,
        "bands": [np.floor(8 * x) * k % 1 for k in (0.3, 0.45, 0.8)],
    }
    return (65535 * np.clip(rows[kind], 0, 1)).astype(np.uint16)


@pytest.mark.parametrize("kind", ["green", "fire", "inverted", "bands"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_values_under_a_lookup_table_are_measurements(dtype, kind):
    values, table = random_pixels((8, 9), dtype), ramp(np.iinfo(dtype).max + 1, kind)
    tifffile.imwrite("a.tif", values, colormap=table)
    assert_array_equal(rewrite("a.tif", "b.tif").pixels[0, 0], values, strict=True)
    assert_array_equal(tifffile.imread("b.tif"), values, strict=True)
    assert_array_equal(tags_of("b.tif")[320], table)
    with pytest.warns(dms.ImageFileWarning, match="lookup table"):
        rewrite("a.tif", "b.npy")


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_imagejs_short_table_does_not_limit_deep_values(dtype):
    values, table = random_pixels((8, 9), "uint16").astype(dtype), ramp(256, "fire")
    tifffile.imwrite("a.tif", values, imagej=True, extratags=[(320, "H", 768, table.ravel(), True)])
    rewrite("a.tif", "b.tif")
    assert_array_equal(tifffile.imread("b.tif"), values, strict=True)
    assert_array_equal(tags_of("b.tif")[320], table)
    assert tags_of("b.tif")[262] == tags_of("a.tif")[262]


@pytest.mark.parametrize("suffix", [".png", ".bmp"])
def test_other_formats_have_lookup_tables_too(suffix):
    image = Image.fromarray(random_pixels((8, 9)))
    image.putpalette((ramp(256, "fire").T >> 8).astype(np.uint8).tobytes())
    image.save(f"a{suffix}")
    assert_array_equal(rewrite(f"a{suffix}", f"b{suffix}").pixels[0, 0], image)
    with Image.open(f"b{suffix}") as back:
        assert_array_equal(back.convert("RGB"), image.convert("RGB"))


def test_a_deep_table_may_span_a_few_counts():
    table = np.minimum(np.arange(65536) * [[6000]] * np.ones((3, 1)), 65535).astype("u2")
    tifffile.imwrite("a.tif", values := random_pixels((8, 9), "uint16") % 12, colormap=table)
    assert_array_equal(dms.read_image("a.tif").pixels[0, 0], values, strict=True)


@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_what_follows_the_image_is_named_unless_it_is_padding(name):
    Image.fromarray(random_pixels((8, 9, 3))).save(name, progressive=True, comment=b"\xff\xd9")
    data = Path(name).read_bytes()
    Path(name).write_bytes(data + bytes(9))
    assert all(dms.read_image(name).particulars.values())
    Path(name).write_bytes(data + b"ftypmp42\xff\xd9")
    with pytest.warns(dms.ImageFileWarning, match="10 bytes after"):
        rewrite(name, f"b{name}")


def test_unevenly_spaced_greys_are_a_palette():
    image = Image.fromarray(pywt.data.camera()).quantize(64)
    image.save("a.png")
    assert_array_equal(dms.read_image("a.png").interleaved()[0], image.convert("RGB"))


@pytest.mark.parametrize("colours", [2, 12, 256])
def test_unordered_colours_become_colours_at_any_depth(colours):
    table = np.zeros((3, 65536), np.uint16)
    table[:, : 5 * colours : 5] = 257 * random_pixels((3, colours)).astype(np.uint16)
    indices = 5 * (random_pixels((8, 9), "uint16") % colours)
    tifffile.imwrite("a.tif", indices, colormap=table)
    rewrite("a.tif", "b.tif")
    assert_array_equal(tifffile.imread("b.tif"), table.T[indices] >> 8)


@pytest.mark.parametrize("bigtiff", [False, True])
@pytest.mark.parametrize("byteorder", "<>")
def test_every_tag_of_every_page_is_kept(byteorder, bigtiff):
    scale = '<GDALMetadata><Item name="SCALE" sample="0">0.01</Item></GDALMetadata>'
    tags = [
        (34682, "s", 0, "[Scan]\r\nPixelWidth=2.5e-009\r\n"),
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 1024, 0, 1, 1)),
        (42112, "s", 0, scale),
        (700, "B", len(XMP), XMP),
        (65001, "2i", 2, (-1, 3, 2, 7)),
        (65002, "I", 1, 20),
        (65003, "f", 1, 0.5),
    ]
    with tifffile.TiffWriter("a.tif", byteorder=byteorder, bigtiff=bigtiff) as tiff:
        for number, page in enumerate(random_pixels((3, 8, 9), "uint16")):
            own = [(*tag, False) for tag in [*tags, (65004, "H", 1, number)]]
            tiff.write(page, extratags=own, description=f"page {number}", metadata=None)
    rewrite("a.tif", "b.tif")
    for page in range(3):
        before, after = tags_of("a.tif", page), tags_of("b.tif", page)
        assert all(after[code] == before[code] for code in before if code != 273)
    with pytest.warns(dms.ImageFileWarning, match="XMP packet.*tag 34682"):
        rewrite("a.tif", "b.npy")
    (scene,) = open_image("a.tif")
    write_scenes("map.tif", [scene.drawing(np.zeros(scene.pixels.shape, "u1"))])
    assert scene.has_place
    assert all(tags_of("map.tif", 0)[code] == before[code] for code in (33550, 33922, 34735))


def test_what_would_be_false_is_left_out_and_named():
    gdal = (
        '<GDALMetadata><Item name="STATISTICS_MEAN">3</Item><Item name="A">b</Item></GDALMetadata>'
    )
    tags = [(65010, "I", 1, 0, True), (42112, "s", 0, gdal, True), (50740, "B", 2, b"ab", True)]
    tifffile.imwrite("a.tif", random_pixels((8, 9)), extratags=tags)
    data = Path("a.tif").read_bytes()
    pointing = struct.pack("<HHII", 65010, 4, 1, len(data))
    Path("a.tif").write_bytes(data.replace(pointing[:8] + bytes(4), pointing) + b"a maker's block")
    with pytest.warns(dms.ImageFileWarning, match="statistics, tag 50740.*tag 65010"):
        rewrite("a.tif", "b.tif")
    after = tags_of("b.tif")
    assert not {65010, 50740} & set(after)
    assert after[42112] == '<GDALMetadata><Item name="A">b</Item></GDALMetadata>'


@pytest.mark.parametrize("target", [".tif", ".png", ".jpg", ".webp"])
@pytest.mark.parametrize("source", [".tif", ".jpg"])
def test_exif_and_xmp_cross_between_formats(source, target):
    exif = Image.Exif()
    exif[271], exif[0x8769], exif[0x8825] = "Maker", {33434: 0.25, 34855: 800}, {1: "N"}
    options = {"xmp": XMP} if source == ".jpg" else {}
    if source == ".tif":
        exif[700] = XMP
    Image.fromarray(random_pixels((8, 9, 3))).save(f"a{source}", exif=exif.tobytes(), **options)
    picture = dms.read_image(f"a{source}")
    dms.write_image(f"b{target}", replace(picture, particulars={}))
    with Image.open(f"b{target}") as back:
        found = back.getexif()
        assert (found[271], found.get_ifd(0x8825)) == ("Maker", {1: "N"})
        assert found.get_ifd(0x8769) == {33434: 0.25, 34855: 800}
        assert (found[700] if target == ".tif" else back.info["xmp"]) == XMP


def test_a_makers_note_stays_only_in_a_record_that_is_not_rewritten():
    exif = Image.Exif()
    exif[274], exif[0x8769] = 1, {34855: 800, 37500: b"offsets within"}
    Image.new("L", (8, 8)).save("a.jpg", exif=exif.tobytes())
    rewrite("a.jpg", "b.jpg")
    assert exif.tobytes() in Path("b.jpg").read_bytes()
    exif[274] = 6
    Image.new("L", (8, 8)).save("a.jpg", exif=exif.tobytes())
    with pytest.warns(dms.ImageFileWarning, match="maker's note"):
        rewrite("a.jpg", "b.jpg")
    with Image.open("b.jpg") as back:
        assert back.getexif().get_ifd(0x8769) == {34855: 800}


def test_an_applied_orientation_is_not_left_in_the_xmp():
    Image.new("L", (4, 2)).save("a.jpg", xmp=b'<a tiff:Orientation="6"/>')
    assert (
        rewrite("a.jpg", "b.jpg").pixels.shape
        == dms.read_image("b.jpg").pixels.shape
        == (1, 1, 4, 2)
    )


def test_a_jpegs_comment_and_iptc_are_kept():
    iptc = b"Photoshop 3.0\0" + b"8BIM\4\4\0\0\0\0\0\x08\x1c\2\5\0\3cat"
    extra = struct.pack(">HH", 0xFFED, len(iptc) + 2) + iptc
    Image.new("L", (8, 8)).save("a.jpg", comment="hello", extra=extra)
    rewrite("a.jpg", "b.jpg")
    with Image.open("b.jpg") as back:
        assert (back.info["comment"], back.app["APP13"]) == (b"hello", iptc)


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_png_text_is_kept_wherever_it_stands(dtype):
    info = PngImagePlugin.PngInfo()
    info.add_text("Title", "café")
    info.add_itxt("Note", "細胞", zip=True)
    Image.fromarray(random_pixels((8, 9), dtype)).save("a.png", pnginfo=info)
    data = Path("a.png").read_bytes()
    late = png_chunk(b"tEXt", b"Late\0yes") + png_chunk(b"prVT", b"of the old pixels")
    Path("a.png").write_bytes(data[:-12] + late + data[-12:])
    with pytest.warns(dms.ImageFileWarning, match="left out: chunk prVT"):
        rewrite("a.png", "b.png")
    with Image.open("b.png") as back:
        assert back.text == {"Title": "café", "Note": "細胞", "Late": "yes"}
    with pytest.warns(dms.ImageFileWarning) as caught:
        rewrite("a.png", "b.tif")
    assert "left out: text" in str(caught[0].message)


def test_a_png_with_megabytes_of_xmp():
    packet, info = "<x>" + "a" * 2_000_000 + "</x>", PngImagePlugin.PngInfo()
    info.add_itxt("XML:com.adobe.xmp", packet, zip=True)
    Image.new("L", (4, 4), 7).save("a.png", pnginfo=info)
    rewrite("a.png", "b.png")
    assert dms.read_image("b.png").xmp == packet.encode()
    with pytest.warns(dms.ImageFileWarning, match="XMP packet is too long"):
        rewrite("a.png", "b.jpg")


@pytest.mark.parametrize("depth", [1, 2, 4, 8, 16])
def test_a_grey_png_of_any_depth_keeps_its_transparent_value(depth):
    values = np.array([0, 1, 1, 0, 2**depth - 1, 0, 0, 0])
    row = np.packbits((values[:, None] >> np.arange(depth)[::-1]) & 1).tobytes()
    chunks = {b"IHDR": struct.pack(">IIB4x", 8, 1, depth), b"tRNS": b"\0\1"}
    chunks |= {b"IDAT": zlib.compress(b"\0" + row), b"IEND": b""}
    Path("a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n" + b"".join(map(png_chunk, chunks, chunks.values()))
    )
    rewrite("a.png", "b.png")
    back = dms.read_image("b.png")
    assert_array_equal(back.alpha.ravel() == 0, values == 1)
    assert_array_equal(
        back.pixels.ravel(), values * (np.iinfo(back.pixels.dtype).max // (2**depth - 1))
    )


@pytest.mark.parametrize("byteorder", "<>")
def test_micro_managers_ome_tiff_keeps_what_it_has_for_imagej(byteorder):
    fields = {"Info": "Exposure=10", "Ranges": (0, 9, 1, 8), "LUTs": [random_pixels((3, 256))] * 2}
    tags = [*tifffile.imagej_metadata_tag(fields, byteorder)]
    tags.append((271, "s", 0, "ImageJ=1.51\nchannels=2\nmode=composite\n", True))
    options = {"byteorder": byteorder, "metadata": {"axes": "CYX"}, "extratags": tags}
    tifffile.imwrite("a.ome.tif", random_pixels((2, 8, 9), "uint16"), **options)
    second_description = [struct.pack(f"{byteorder}HH", code, 2) for code in (271, 270)]
    Path("a.ome.tif").write_bytes(Path("a.ome.tif").read_bytes().replace(*second_description, 1))
    rewrite("a.ome.tif", "b.ome.tif")
    with tifffile.TiffFile("a.ome.tif") as before, tifffile.TiffFile("b.ome.tif") as after:
        assert after.ome_metadata == before.ome_metadata
        assert after.imagej_metadata["Info"] == "Exposure=10"
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)


def write_ome_set(values):
    """One file for each channel of a z-stack."""
    xml = tifffile.OmeXml()
    names = {"Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.1, "PhysicalSizeZ": 2}
    xml.addimage(values.dtype, values.shape, (6, 1, 1, 8, 9, 1), axes="CZYX", **names)
    parts = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="3">'
        f'<UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
    )
    text = re.sub("<TiffData[^>]*/>", parts, xml.tostring())
    for c in range(2):
        own = re.sub('UUID="[^"]*"', f'UUID="urn:uuid:{c}"', text)
        tifffile.imwrite(f"c{c}.ome.tif", values[c], description=own, metadata=None, photometric=1)


def test_a_file_of_an_ome_set_points_to_its_siblings_only_under_its_own_name():
    values = random_pixels((2, 3, 8, 9))
    write_ome_set(values)
    Path("out").mkdir()
    for c in range(2):
        picture = dms.read_image(f"c{c}.ome.tif")
        dms.write_image(f"out/c{c}.ome.tif", picture.pixels // 2, like=picture)
    assert_array_equal(tifffile.imread("out/c0.ome.tif"), values // 2)

    with pytest.warns(dms.ImageFileWarning, match="other files of its set"):
        rewrite("c1.ome.tif", "alone.ome.tif")
    assert b".ome.tif" not in Path("alone.ome.tif").read_bytes()
    assert_array_equal(tifffile.imread("alone.ome.tif"), values[1])
    alone = dms.read_image("alone.ome.tif")
    assert (alone.axes, alone.channel_names) == ((("Z", 3),), ("GFP",))
    assert alone.spacing == (2, 0.1, 0.1)


def test_a_part_of_a_stack_does_not_keep_the_account_of_the_whole():
    tifffile.imwrite("a.tif", random_pixels((3, 2, 8, 9)), imagej=True)
    picture = dms.read_image("a.tif")
    with pytest.warns(dms.ImageFileWarning, match="no longer fits"):
        dms.write_image("b.tif", replace(picture, pixels=picture.pixels[:5]))
    assert_array_equal(tifffile.imread("b.tif"), picture.pixels[:5, 0])


@pytest.mark.parametrize(
    "tags",
    [
        {"XResolution": (0, 0)},
        {"YResolution": (5, 0)},
        {"ResolutionUnit": 0},
        {"ExtraSamples": 999},
    ],
    ids=str,
)
def test_a_meaningless_tag_costs_no_pixel(tags):
    values = random_pixels((8, 9, 4))
    tifffile.imwrite("a.tif", values, resolution=(3, 3))
    overwrite("a.tif", **tags)
    picture = rewrite("a.tif", "b.tif")
    assert_array_equal(tifffile.imread("b.tif"), values)
    assert (
        dms.read_image("b.tif").dpi == picture.dpi == ((3, 3) if "ExtraSamples" in tags else None)
    )


def test_a_tiffs_camera_moves_to_jpeg_without_a_warning(recwarn):
    exif = Image.Exif()
    exif[271], exif[0x8769] = "Maker", {36867: "2020:01:01 00:00:00"}
    Image.fromarray(random_pixels((8, 9))).save("a.tif", exif=exif.tobytes())
    rewrite("a.tif", "b.jpg")
    with Image.open("b.jpg") as back:
        assert back.getexif()[271] == "Maker"
    assert not [x for x in recwarn if x.category is dms.ImageFileWarning]
