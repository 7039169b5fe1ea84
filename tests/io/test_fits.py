"""On the samples that astropy ships, and checked with astropy."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dms_torch as dms
from dms_torch.io.formats import fits as module
from dms_torch.io.masks import align_mask, open_mask
from tests.io.pixels import needs, random_pixels, rewrite

fits = needs("astropy.io.fits", "formats")
PLAIN = Path(fits.__file__).parent / "tests/data"
PACKED = Path(fits.__file__).parent / "hdu/compressed/tests/data"
pytestmark = pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")


@pytest.mark.parametrize("name", ["scale", "o4sp040b0_raw", "test0", "arange", "checksum"])
def test_unchanged_values_give_the_same_bytes(name):
    scenes = dms.open_image(PLAIN / f"{name}.fits")
    assert_allclose(scenes[0].pixels[...].squeeze(), fits.getdata(PLAIN / f"{name}.fits"), 1e-6)
    dms.write_scenes("b.fits", [scene.pixels[...].astype(float) for scene in scenes], scenes)
    assert Path("b.fits").read_bytes() == (PLAIN / f"{name}.fits").read_bytes()


@pytest.mark.parametrize(("dataset", "names"), [(None, ["SCI,1", "SCI,2"]), ("sci,2", ["SCI,2"])])
def test_only_the_images_that_were_read_change(dataset, names):
    scenes = dms.open_image(PLAIN / "o4sp040b0_raw.fits", dataset=dataset)
    assert [scene.name for scene in scenes] == names
    dms.write_scenes("b.fits.gz", [scene.pixels[...] + 1 for scene in scenes], scenes)
    with fits.open(PLAIN / "o4sp040b0_raw.fits") as before, fits.open("b.fits.gz") as after:
        for old, new in zip(before, after, strict=True):
            assert old.header == new.header
            if old.data is not None:
                assert_array_equal(new.data, old.data + (f"{old.name},{old.ver}" in names))


def test_errors_and_masks_are_not_denoised():
    names = "DATA", "ERR", "DQ", "DATA_WHT"
    images = (fits.ImageHDU(random_pixels((8, 9)), name=name) for name in names)
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto("a.fits")
    assert [scene.name for scene in dms.open_image("a.fits")] == ["DATA"]
    assert dms.open_image("a.fits/dq")[0].name == "DQ"


@pytest.mark.parametrize("dtype", ["same", "float32"])
@pytest.mark.parametrize("scale", [1, 0.25])
def test_blank_stays_and_the_checksums_and_the_range_are_true(scale, dtype):
    image = fits.PrimaryHDU(np.where(np.eye(9), -5, 8).astype("i2"))
    image.header.update(BLANK=-5, BSCALE=scale, BZERO=100, DATAMIN=0, DATAMAX=108)
    image.writeto("a.fits", checksum=True)
    picture = dms.read_image("a.fits")
    assert_array_equal(picture.measured[0, 0], np.eye(9) == 0)
    dms.write_image("b.fits", np.full((9, 9), 110.0), like=picture, dtype=dtype)
    with fits.open("b.fits", do_not_scale_image_data=True) as (new,):
        assert (new.verify_checksum(), new.verify_datasum(), new.header["DATAMAX"]) == (1, 1, 110)
        assert new.header["BITPIX"] == (16 if dtype == "same" else -32)
    assert_array_equal(fits.getdata("b.fits"), np.where(np.eye(9), np.nan, 110))


def test_light_that_scaled_integers_would_lose_is_kept_as_floats():
    image = fits.PrimaryHDU(np.eye(9, dtype="i2"))
    image.header["BSCALE"] = 2.5
    image.writeto("a.fits")
    dms.write_image("b.fits", np.full((9, 9), 0.25), like=dms.read_image("a.fits"), dtype="auto")
    assert (fits.getdata("b.fits") == 0.25).all()


@pytest.mark.parametrize("limit", [0, 10**6])
@pytest.mark.parametrize(
    "path", [PLAIN / "comp.fits", PLAIN / "double_ext.fits", PACKED / "compressed_with_nan.fits"]
)
def test_a_compressed_image_stays_so_unless_it_is_large(path, limit, monkeypatch):
    monkeypatch.setattr(module, "_MAX_COMPRESSED_BYTES", limit)
    rewrite(path, "b.fits")
    with fits.open(path) as before, fits.open("b.fits") as after:
        assert_array_equal(after[1].data, before[1].data)
        assert isinstance(after[1], fits.CompImageHDU) == bool(limit)
        assert after[1].header.get("OBJECT") == before[1].header.get("OBJECT")


def test_a_map_has_the_world_coordinates_and_a_mask_is_aligned_by_them():
    (scene,), header = dms.open_image(PACKED / "m13.fits"), fits.getheader(PACKED / "m13.fits")
    bright = scene.pixels[...] > 200
    dms.write_scenes("map.fits", [scene.drawing(bright)])
    wcs = needs("astropy.wcs", "formats").WCS
    assert wcs(fits.getheader("map.fits")).wcs.compare(wcs(header).wcs)
    header.update(CDELT1=-header["CDELT1"], CRPIX1=301 - header["CRPIX1"])
    fits.writeto("mask.fits", bright[0, 0, 0, :, ::-1].astype("u1"), header)
    assert_array_equal(align_mask(open_mask(Path("mask.fits")), scene)[0].pixels, bright)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i4", "u8", "f4"])
def test_a_new_file_keeps_every_bit(dtype):
    values = random_pixels((3, 1, 8, 9), dtype)
    dms.write_image("a.fits", values)
    assert_array_equal(fits.getdata("a.fits"), values[:, 0])
    assert_array_equal(dms.read_image("a.fits").pixels, values, strict=True)


@pytest.mark.parametrize("size", [1000, 10_000])
def test_a_file_cut_short_is_named(size):
    Path("a.fits").write_bytes((PACKED / "m13.fits").read_bytes()[:size])
    with pytest.raises(dms.ImageFileError, match=r"a\.fits: it is truncated"):
        dms.open_image("a.fits")
