"""Files and point spread functions as people have them, through the command."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import dms_torch as dms
from experiments.beads import lens
from tests.io.pixels import needs, write_mrc, write_ngff, write_series

SHAPE = (6, 24, 24)
QUICK = "--sigma", "40", "--model", "unrolled"


def balls(shape, low=100, high=900):
    rng, image = np.random.default_rng(0), np.full(shape, float(low))
    for _ in range(6):
        places = zip(np.indices(shape), shape, strict=True)
        far = sum((x - rng.uniform(0.15, 0.85) * n) ** 2 for x, n in places)
        image[far < rng.uniform(3, 6) ** 2] = low + rng.uniform(0.4, 1) * (high - low)
    return image


def spot(shape, width, shift=0):
    places = zip(np.indices(shape), shape, np.broadcast_to(shift, len(shape)), strict=True)
    return np.exp(-sum((x - n // 2 - s) ** 2 for x, n, s in places) / 2 / width**2).astype("f4")


def noisy(clean, sigma=40, blur=0):
    seen = ndimage.gaussian_filter(clean, blur, mode="nearest")
    return np.random.default_rng(1).normal(seen, sigma).astype("f4")


def imagej(name, pixels, size=0.1):
    facts = {"unit": "um", "spacing": size, "axes": "ZYX"[-pixels.ndim :]}
    tifffile.imwrite(name, pixels, imagej=True, resolution=(1 / size,) * 2, metadata=facts)


def nifti(name, pixels):
    image = needs("nibabel", "formats").Nifti1Image(pixels.T, np.eye(4))
    image.to_filename(name)
    return image


def pixels_of(name):
    return dms.read_image(name).pixels.squeeze()


def decibels(name, clean):
    return -10 * np.log10(np.mean((pixels_of(name) - clean) ** 2))


@pytest.fixture
def said(run):
    """Run a line that must succeed, and give what it wrote on stderr."""

    def said(line, *more):
        status, _, err = run(*line.split(), *more)
        assert status == 0, err
        return " ".join(err)

    return said


def test_few_photons_keep_their_light(said):
    counts = np.random.default_rng(1).poisson(balls((64, 64), 0.2, 0.9)).astype("u1")
    tifffile.imwrite("in.tif", counts)
    assert "float32" in said("in.tif -o out.tif --model unrolled")
    assert pixels_of("out.tif").mean() == pytest.approx(counts.mean(), rel=0.01)


def test_deblurred_spots_do_not_clip(said):
    clean = np.full((48, 48), 10.0)
    clean[12::24, 12::24] = 4500
    imagej("in.tif", noisy(clean, 2, 2).round().clip(0, 255).astype("u1"))
    assert "values clip" in said("in.tif -o out.tif --model unrolled --blur 2 --sigma 2")
    assert pixels_of("out.tif").max() > 255


def test_a_raw_bead_is_as_good_as_the_true_kernel(said):
    clean, line = balls((40, 40)), "in.tif -o out.tif --model unrolled --sigma 10 --blur"
    imagej("in.tif", noisy(clean, 10, 2))
    said(line, "2")
    best = decibels("out.tif", clean)
    offset = np.random.default_rng(2).normal(100 + 3000 * spot((25, 25), 2), 3).astype("u2")
    for word, bead, size in [
        ("resampled", spot((49, 49), 4), 0.05),
        ("background", offset, 0.1),
        ("off centre", spot((25, 25), 2, (4, -2)), 0.1),
        ("FFT", np.fft.ifftshift(spot((25, 25), 2)), 0.1),
        ("cropped", spot((128, 128), 2), 0.1),
    ]:
        imagej("psf.tif", bead, size)
        assert word in said(line, "psf.tif")
        assert decibels("out.tif", clean) > best - 0.5


def test_a_psf_deeper_than_the_stack_is_cropped(said):
    clean, scores = balls((10, 10, 10)), []
    imagej("in.tif", noisy(clean, 10, 1.3))
    for depth in (9, 31):
        imagej("psf.tif", spot((depth, 9, 9), 1.3))
        said("in.tif -o out.tif --volume --sigma 10 --model unrolled --blur psf.tif")
        scores.append(decibels("out.tif", clean))
    assert scores[1] > scores[0] - 0.1


def test_a_widefield_psf_as_large_as_the_stack_does_good(said):
    clean, psf = balls((8, 16, 16)), lens((7, 13, 13), (0, 0, 0)).astype("f4")
    imagej("in.tif", noisy(ndimage.convolve(clean, psf / psf.sum(), mode="nearest"), 10))
    imagej("psf.tif", psf)
    said("in.tif -o out.tif --volume --sigma 10 --model unrolled --blur psf.tif")
    assert decibels("out.tif", clean) > decibels("in.tif", clean) + 1


def test_widths_are_typed_for_each_axis(run, said):
    tifffile.imwrite("in.tif", noisy(balls((32, 32))))
    assert "--blur 1.2" in said("in.tif -o out.ome.tif --blur 1,2", *QUICK)
    assert "<OME" in tifffile.tiffcomment("out.ome.tif")
    status, _, (error,) = run("in.tif", "-o", "out.tif", "--blur", "2,1,1")
    assert status and "one width for each" in error


def test_mrc_bytes_are_unsigned_and_deltavision_has_channels(run):
    pixels = noisy(balls(SHAPE, 110, 160), 14).round().astype("u1")
    statistics = struct.pack("<3f", pixels.min(), pixels.max(), pixels.mean())
    write_mrc("a.mrc", pixels.view("i1"), {76: statistics, 108: bytes(4)})
    patches = {28: struct.pack("<3i3f", 1, 1, 1, 0.1, 0.1, 0.3), 96: struct.pack("<h", -16224)}
    patches |= {180: struct.pack("<2h", 1, 0), 196: struct.pack("<3h", 2, 525, 632), 208: bytes(8)}
    write_mrc("b.mrc", np.concatenate([noisy(np.ones(SHAPE), x) for x in (10, 60)]), patches)
    _, records, _ = run("a.mrc", "b.mrc", "--volume", "--json", command="noise")
    assert_allclose([x["sigma"] for x in records], [14, 10, 60], rtol=0.2)


@pytest.mark.parametrize("suffix", ["mrc", "nii"])
def test_a_mask_of_signed_bytes_or_stored_the_other_way_round_covers_the_fault(said, suffix):
    pixels, mask = noisy(balls(SHAPE)), np.ones(SHAPE, "u1")
    pixels[:, 9:13, 3:6], mask[:, 9:13, 3:6] = 4000, 0
    if suffix == "nii":
        nifti("in.nii", pixels)
        nifti("mask.nii", mask).as_reoriented([[0, -1], [1, 1], [2, 1]]).to_filename("mask.nii")
    else:
        write_mrc("in.mrc", pixels, {})
        write_mrc("mask.mrc", (mask - 128).view("i1"), {152: struct.pack("<2i", 1146047817, 1)})
    said(f"in.{suffix} -o out.{suffix} --volume --mask mask.{suffix} --sigma 40")
    assert pixels_of(f"out.{suffix}").max() < 1100


def test_a_brain_mask_is_for_within(said):
    inside = spot(SHAPE, 7) > 0.5
    nifti("in.nii", pixels := noisy(balls(SHAPE, 300, 900) * inside))
    nifti("mask.nii", inside.astype("u1"))
    assert "--within" in said("in.nii -o out.nii --volume --mask mask.nii --sigma 40")
    said("in.nii -o out.nii --volume --within mask.nii --sigma 40")
    assert_array_equal(pixels_of("out.nii") == pixels, ~inside)


def test_unnamed_slices_and_then_channels(run):
    pair = noisy(np.ones(SHAPE)), noisy(np.full(SHAPE, 2000.0), 200)
    tifffile.imwrite("in.tif", np.stack(pair, 1), photometric="minisblack")
    _, records, (note,) = run("in.tif", "--spacing", "1,1,1", "--json", command="noise")
    assert_allclose([x["sigma"] for x in records], [40, 200], rtol=0.2)
    assert "6 slices, 2 channels" in note


def test_slices_that_are_not_called_so_are_one_volume(said):
    pixels = noisy(balls((11, 12, 12)))
    tifffile.imwrite("channels.tif", pixels, imagej=True)
    tifffile.imwrite("times.tif", pixels, imagej=True, metadata={"axes": "TYX"})
    Path("slices").mkdir()
    for number, plane in enumerate(pixels):
        tifffile.imwrite(f"slices/s{number}.tif", plane)
    for source in ("channels.tif", "times.tif", "slices"):
        said(f"{source} -o out.{source[0]}.tif --spacing 2,1,1", *QUICK)
        assert_array_equal(pixels_of(f"out.{source[0]}.tif"), pixels_of("out.c.tif"))
    said("slices -o out --spacing 2,1,1", *QUICK)
    assert_array_equal(pixels_of("out/s10.tif"), pixels_of("out.c.tif")[10])


def test_the_contours_of_a_zarr_0_6_lie_on_it(said):
    write_ngff("in.zarr", noisy(balls((4, 16, 16))), "0.6")
    said("in.zarr -o out.zarr --volume --contours", *QUICK)
    image, contours = (dms.open_image(x)[0] for x in ("out.zarr", "out.contours.zarr"))
    assert contours.spacing == image.spacing == (2, 0.5, 0.5)
    assert contours.extras["translation"] == {"Z": 5, "Y": 60, "X": 70}


def test_a_geotiffs_maps_keep_their_place(said):
    place = [(33550, "d", 3, (30.0, 30.0, 0.0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))]
    tifffile.imwrite("in.tif", noisy(balls((32, 32))), extratags=place)
    said("in.tif -o out.tif --contours --labels", *QUICK)
    for name in ("contours", "labels"):
        with tifffile.TiffFile(f"out.{name}.tif") as tiff:
            assert all(tiff.pages[0].tags[code].value == value for code, _, _, value in place)


def test_a_dicom_series_goes_to_a_series(run, said):
    clean = balls((5, 16, 16))
    names = write_series("in", noisy(clean).round())
    assert said("in -o out --volume", *QUICK) == ""
    assert sorted(x.name for x in Path("out").iterdir()) == sorted(names)
    assert decibels("out", clean) > decibels("in", clean) + 2
    assert "Skipped 1" in run("in", "-o", "out", "--volume", "--skip-existing")[1][0]
    said("in -o apart", *QUICK)
    assert dms.open_image("apart")[0].pixels.shape == (1, 1, *clean.shape)


def test_an_hdf5_image_is_named(run, said):
    clean = balls((32, 32))
    with needs("h5py", "formats").File("in.h5", "w") as file:
        file["raw"], file["roi"] = noisy(clean), clean > 0
    status, _, (error,) = run("in.h5", "-o", "out.h5")
    assert status and "raw (32, 32); roi (32, 32)" in error
    said("in.h5 -o out.h5 --dataset raw --within in.h5/roi", *QUICK)
    assert decibels("out.h5/raw", clean) > decibels("in.h5/raw", clean) + 2
    assert "overwrite" in run("in.h5:/raw", "-o", "in.h5")[2][0]


def test_nan_in_fits_is_no_data(said):
    pixels = np.where(np.eye(32), np.nan, noisy(clean := balls((32, 32))))
    needs("astropy.io.fits", "formats").writeto("in.fits", pixels)
    said("in.fits -o out.fits", *QUICK)
    assert_array_equal(np.isnan(pixels_of("out.fits")), np.eye(32))
    assert np.nanstd(pixels_of("out.fits") - clean) < 30


@pytest.mark.parametrize("shape", [(10**11, 64, 64), (10**7, 10**7)])
def test_an_absurd_size_is_refused(run, shape):
    chunks = (1, 64, 64)[-len(shape) :]
    needs("zarr", "large").create_array("in.zarr", shape=shape, chunks=chunks, dtype="u1")
    for command, more in (("denoise", ["-o", "out.zarr"]), ("noise", [])):
        status, _, (error,) = run("in.zarr", *more, command=command)
        assert status and "over the limit" in error


def test_a_file_with_an_unknown_extension_gains_its_formats_in_a_folder(said):
    write_mrc("in.preali", noisy(balls((32, 32))).astype("f2"), {})
    assert said("in.preali -o out/ --removed", *QUICK) == ""
    assert pixels_of("out/in.preali.mrc").dtype == "f2"
    assert pixels_of("out/in.preali.removed.tif").dtype == "f4"
