"""Files as other programs write them, beside the standards."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import dms_torch as dms
from tests.io.pixels import needs, random_pixels, rewrite, write_mrc, write_ngff

RAMP = np.broadcast_to(np.arange(100, 160, dtype="u1"), (3, 8, 60))


@pytest.mark.parametrize("statistics", [(100, 159, 130), (0, 0, 0)])
def test_mrc_bytes_are_unsigned_by_their_maximum_or_their_smoothness(statistics):
    patches = {76: struct.pack("<3f", *statistics), 108: bytes(4)}
    write_mrc("a.mrc", RAMP.view("i1"), patches)
    assert_array_equal(rewrite("a.mrc", "b.mrc").pixels[:, 0], RAMP, strict=True)
    assert_array_equal(dms.read_image("b.mrc").pixels[:, 0], RAMP, strict=True)
    write_mrc("a.mrc", (RAMP - 128).view("i1"), patches | {76: bytes(12)})
    assert dms.read_image("a.mrc").pixels.min() == -28


@pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
@pytest.mark.parametrize(("order", "letters"), [(0, "CTZ"), (1, "TZC"), (2, "TCZ")])
def test_deltavision_has_channels_and_micrometres(order, letters):
    values = random_pixels((4, 2, 3, 8, 9), "uint16")
    values[:, 1] //= 2
    stored = np.einsum(f"TCZYX->{letters}YX", values).reshape(-1, 8, 9)
    patches = {28: struct.pack("<3i3f", 1, 1, 1, 0.1, 0.1, 0.3), 96: struct.pack("<h", -16224)}
    patches |= {180: struct.pack("<2h", 4, order), 196: struct.pack("<3h", 2, 525, 632)}
    write_mrc("a.dv", stored, patches | {208: struct.pack("<3f", 1, 2, 3)})
    (scene,) = dms.open_image("a.dv")
    assert_array_equal(scene.pixels, values)
    assert (scene.unit, scene.channel_names) == ("µm", ("525 nm", "632 nm"))
    assert_allclose(scene.spacing, (0.3, 0.1, 0.1))
    rewrite("a.dv", "b.dv")
    before, after = (Path(name).read_bytes() for name in ("a.dv", "b.dv"))
    assert after[180:] == before[180:]
    assert struct.unpack_from("<f", after, 140) == (values[:, 1].max(),)


@pytest.mark.parametrize("version", ["0.4", "0.5", "0.6"])
def test_a_zarrs_maps_lie_on_it(version):
    write_ngff("a.zarr", RAMP, version, names=("depth", "row", "x"))
    (scene,) = dms.open_image("a.zarr")
    assert (scene.is_volume, scene.spacing, scene.has_place) == (True, (2, 0.5, 0.5), True)
    dms.write_scenes("map.zarr", [scene.drawing(scene.pixels[...])])
    attributes = dict(needs("zarr", "large").open("map.zarr").attrs)
    finest = attributes.get("ome", attributes)["multiscales"][0]["datasets"][0]
    assert finest["coordinateTransformations"][1]["translation"] == [5, 60, 70]


@pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
@pytest.mark.parametrize("version", ["0.4", "0.6"])
def test_each_image_of_a_zarr_is_a_scene_and_floats_keep_its_attributes(version):
    zarr, group = needs("zarr", "large"), write_ngff("a.zarr", RAMP, version, paths=("a", "b"))
    group["b"][:] = 7
    zarr.consolidate_metadata("a.zarr")
    scenes = dms.open_image("a.zarr")
    dms.write_scenes("b.zarr", [x.pixels[...] / 2 for x in scenes], scenes, dtype="float32")
    back = zarr.open_group("b.zarr", mode="r")
    assert dict(back.attrs) == dict(group.attrs)
    assert (back["a"][0, 0, 1], back["b"][0, 0, 1]) == (50.5, 3.5)


def test_an_nd2_has_red_first(data):
    needs("nd2", "formats")
    assert dms.read_image(data / "formats/red.nd2").pixels[0, :, 0, 0].tolist() == [200, 0, 10]


@pytest.mark.filterwarnings("ignore:.*gives way to OME-XML")
@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"metadata": None, "description": "a"}])
def test_a_name_with_ome_gets_ome_xml(options):
    tifffile.imwrite("a.tif", RAMP[:2], photometric="minisblack", **options)
    rewrite("a.tif", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert tiff.series[0].kind == "ome"
        assert_array_equal(tiff.asarray(), RAMP[:2])
