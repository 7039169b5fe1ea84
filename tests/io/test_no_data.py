import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import dms_torch as dms
from tests.io.pixels import random_pixels

pytestmark = pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
HOLES = random_pixels((20, 36)) < 60


def write_with_holes(dtype, nodata, declared=True):
    tag = [(42113, "s", 0, str(nodata), True)] * declared
    tifffile.imwrite("a.tif", np.where(HOLES, nodata, 100).astype(dtype), extratags=tag)
    return dms.read_image("a.tif")


@pytest.mark.parametrize(
    ("dtype", "nodata", "declared"),
    [
        ("uint8", 0, True),
        ("int16", -9999, True),
        ("float32", -3.4028234663852886e38, True),
        ("float32", -9999.9, True),
        ("float32", np.nan, True),
        ("float64", np.nan, False),
    ],
)
def test_no_data_stays_unless_it_is_filled(dtype, nodata, declared):
    picture = write_with_holes(dtype, nodata, declared)
    assert_array_equal(picture.measured[0, 0], ~HOLES)
    dms.write_image("b.tif", np.where(HOLES, np.nan, 7), like=picture)
    assert_array_equal(tifffile.imread("b.tif"), np.where(HOLES, nodata, 7).astype(dtype))
    assert_array_equal(dms.read_image("b.tif").measured, picture.measured)
    dms.write_image("c.tif", np.full(HOLES.shape, 7.0), like=picture, fill=True)
    filled = dms.read_image("c.tif")
    assert filled.measured is None
    assert (filled.pixels == 7).all()
    with pytest.raises(dms.ImageFileError, match="NaN"):
        dms.write_image("d.tif", np.where(HOLES, 7, np.nan), like=picture)


@pytest.mark.parametrize(
    ("dtype", "nodata", "value", "stored"),
    [
        ("uint8", 0, -3, 1),
        ("uint8", 255, 300, 254),
        ("int16", 0, -0.2, -1),
        ("float32", 0, 0, 1e-45),
    ],
)
def test_a_measurement_never_becomes_no_data(dtype, nodata, value, stored):
    picture = write_with_holes(dtype, nodata)
    dms.write_image("b.tif", np.full(HOLES.shape, value), like=picture, dtype="same")
    assert_array_equal(tifffile.imread("b.tif"), np.where(HOLES, nodata, stored).astype(dtype))


def test_a_mask_page_and_overviews_as_gdal_writes_them():
    values = random_pixels((20, 36, 3))
    with tifffile.TiffWriter("a.tif") as tiff:
        for step in (1, 2):
            options = {"tile": (16, 16), "compression": "zlib", "metadata": None}
            tiff.write(values[::step, ::step], subfiletype=step - 1, **options)
            tiff.write(~HOLES[::step, ::step], photometric="mask", subfiletype=3 + step, **options)
    picture = dms.read_image("a.tif")
    assert_array_equal(picture.measured[0], [~HOLES] * 3)
    dms.write_image("b.tif", np.full(picture.pixels.shape, 7), like=picture)
    with tifffile.TiffFile("b.tif") as back:
        assert [page.subfiletype for page in back.pages] == [0, 4, 1, 5]
        assert_array_equal(back.pages[0].asarray(), np.where(HOLES[..., None], values, 7))
        assert_array_equal(back.pages[1].asarray(), ~HOLES)
    dms.write_image("c.tif", np.full(picture.pixels.shape, 7), like=picture, fill=True)
    with tifffile.TiffFile("c.tif") as back:
        assert [np.unique(page.asarray()).tolist() for page in back.pages] == [[7], [7]]
    with pytest.warns(dms.ImageFileWarning, match="left out: mask"):
        dms.write_image("b.png", picture)


@pytest.mark.parametrize("nodata", ["-9999", "nan", "-3.4028235e+38", "-3.40282346638529e+38"])
def test_a_tile_that_is_left_out_is_no_data(nodata):
    tiles = iter([random_pixels((16, 16), "f4"), None])
    options = {"tile": (16, 16), "extratags": [(42113, "s", 0, nodata, True)]}
    tifffile.imwrite("a.tif", tiles, shape=(16, 32), dtype="f4", compression="zlib", **options)
    assert dms.read_image("a.tif").measured[0, 0, 0].tolist() == [True] * 16 + [False] * 16
