from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import dms_torch as dms
from dms_torch.io.depth import measure_loss
from dms_torch.io.streaming import Destination, write_outputs
from tests.io.pixels import needs

SHAPE = (1, 1, 5, 32, 32)


def pair(mean, sigma=None):
    """Counts, and what a perfect denoiser makes of them."""
    rng = np.random.default_rng(0)
    clean = mean + rng.uniform(-1, 1, SHAPE).astype("f4") * min(mean, 2) / 2
    noisy = rng.normal(clean, sigma).round() if sigma else rng.poisson(clean)
    return noisy.astype(np.uint8), clean


def written(path, result, like, dtype="auto"):
    return write_outputs([Destination(path, [result], like, dtype=dtype)])


@pytest.mark.parametrize(
    ("mean", "sigma", "matters"),
    [(0.3, None, True), (100, 0.8, True), (100, 0.05, False), (100, 3, False), (20, None, False)],
)
def test_the_loss_matters_at_few_photons_or_a_small_gain(mean, sigma, matters):
    noisy, clean = pair(mean, sigma)
    assert (measure_loss(dms.Scene(noisy), clean).severity > 1) == matters


def test_a_dim_channel_is_not_hidden_by_a_bright_one():
    noisy, clean = (np.concatenate(x, 1) for x in zip(pair(0.3), pair(100), strict=True))
    assert measure_loss(dms.Scene(noisy), clean).light == pytest.approx(-1)


def test_a_few_clipped_spots_matter():
    noisy, clean = pair(100, 3)
    clean[0, 0, 0, 0, :2] = 1000
    assert "(2 values clip)" in str(measure_loss(dms.Scene(noisy), clean))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".npy", ".nii", ".mrc", ".zarr"])
def test_light_is_kept_in_float32_with_the_metadata(suffix, lazy):
    for module in {".nii": ["nibabel"], ".mrc": ["mrcfile"], ".zarr": ["zarr"]}.get(suffix, ()):
        needs(module, "formats")
    noisy, clean = pair(0.3)
    spacing = {} if suffix == ".npy" else {"spacing": (2.0, 0.5, 0.5), "unit": "µm"}
    dms.write_scenes(f"a{suffix}", [dms.Scene(noisy, **spacing)])
    like = dms.open_image(f"a{suffix}")
    result = needs("dask.array", "large").from_array(clean, 16) if lazy else clean
    (note,) = written(f"b{suffix}", result, like)
    assert "lose 100.0% of the light" in note
    (again,) = dms.open_image(f"b{suffix}")
    assert_array_equal(again.pixels[...], clean, strict=True)
    assert (again.spacing, again.axes) == (like[0].spacing, like[0].axes)
    if suffix == ".ome.tif":
        assert 'Type="float"' in tifffile.tiffcomment("b.ome.tif")


@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "miniswhite"},
        {"compression": "lzw", "predictor": True, "extratags": [(281, "H", 1, 9, True)]},
        {"imagej": True, "colormap": np.tile(np.arange(256, dtype="u2") * 257, (3, 1))},
    ],
)
def test_a_tiff_as_floats_looks_the_same(options):
    tifffile.imwrite("a.tif", pair(5)[0][0, 0, 0], **options)
    picture = dms.read_image("a.tif")
    dms.write_image("b.tif", picture.pixels + 0.25, like=picture, dtype="float32")
    with tifffile.TiffFile("b.tif") as tiff:
        assert_allclose(tiff.asarray(), picture.pixels[0, 0] + 0.25)
        assert tiff.pages[0].photometric == 1
        assert 281 not in tiff.pages[0].tags


def test_where_floats_cannot_be_held_the_figure_is_given():
    noisy, clean = (x[:, :, :1] for x in pair(0.3))
    with pytest.warns(dms.ImageFileWarning, match=r"lose 100.0% of the light.* Write a \.tif"):
        assert not written("b.png", clean, [dms.Scene(noisy)])
    with pytest.raises(dms.ImageFileError, match="PNG cannot hold float32"):
        written("c.png", clean, [dms.Scene(noisy)], "float32")
    assert not Path("c.png").exists()


def test_python_keeps_the_type_and_warns():
    noisy, clean = (x[0, 0, :1, None] for x in pair(0.3))
    with pytest.warns(dms.ImageFileWarning, match='dtype="auto"'):
        dms.write_image("b.tif", clean, like=dms.Picture(noisy))
    assert tifffile.imread("b.tif").dtype == np.uint8
