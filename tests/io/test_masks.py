import itertools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import dms_torch as dms
from dms_torch.io.axes import arrange
from dms_torch.io.masks import align_mask, open_mask
from tests.io.pixels import needs, random_pixels

MASK = (random_pixels((5, 6, 7)) > 100).astype(np.uint8)
AFFINE = np.array([[0, -2, 0.1, 30], [1.5, 0, 0, -20], [0, 0.1, 3, 7], [0, 0, 0, 1]])


@pytest.fixture
def nifti():
    image = needs("nibabel", "formats").Nifti1Image(MASK.T, AFFINE)
    image.to_filename("image.nii")
    return image


def aligned(mask, image):
    return align_mask(open_mask(Path(mask)), dms.open_image(image)[0])


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("signs", [(-1, 1, 1), (1, -1, -1)])
def test_a_mask_stored_another_way_round_is_aligned(nifti, order, signs):
    nifti.as_reoriented(np.c_[order, signs]).to_filename("mask.nii")
    mask, (note,) = aligned("mask.nii", "image.nii")
    assert "mask.nii" in note
    assert_array_equal(mask.pixels[0, 0], MASK)
    assert_array_equal(mask.pixels[0, 0, 1:3, 2:, :4], MASK[1:3, 2:, :4])


def test_a_larger_mask_is_cropped_and_a_smaller_one_refused(nifti):
    nifti.slicer[1:, 2:5].to_filename("part.nii")
    assert_array_equal(aligned("image.nii", "part.nii")[0].pixels[0, 0], MASK[:, 2:5, 1:])
    with pytest.raises(dms.ImageFileError, match=r"part\.nii lies elsewhere"):
        aligned("part.nii", "image.nii")


def test_a_mask_off_the_grid_is_refused_unless_it_states_no_place(nifti):
    type(nifti)(MASK.T, AFFINE + np.eye(4, k=3)).to_filename("mask.nii")
    with pytest.raises(dms.ImageFileError, match="Resample"):
        aligned("mask.nii", "image.nii")
    type(nifti)(MASK.T, np.eye(4)).to_filename("mask.nii")
    assert "pixel for pixel" in aligned("mask.nii", "image.nii")[1][0]


@pytest.mark.parametrize(("off", "on"), [(-128, -127), (0, -1), (0, 1)])
def test_signed_bytes(off, on):
    np.save("mask.npy", np.where(MASK, on, off).astype(np.int8))
    assert_array_equal(open_mask(Path("mask.npy")).pixels[0, 0], MASK)
    np.save("mask.npy", np.full(MASK.shape, off, np.int8))
    with pytest.raises(dms.ImageFileError, match=r"mask\.npy selects nothing"):
        open_mask(Path("mask.npy"))


def inverted_tiff(plane):
    tifffile.imwrite("mask.tif", 255 * plane, photometric="miniswhite")


def boolean_tiff(plane):
    tifffile.imwrite("mask.tif", plane > 0)


def folder_of_boolean_tiffs(plane):
    Path("mask.slices").mkdir()
    for number in range(2):
        tifffile.imwrite(f"mask.slices/{number}.tif", plane > 0)


def no_data_outside(plane):
    tifffile.imwrite("mask.tif", 255 - 254 * plane, extratags=[(42113, "s", 0, "255")])


def transparent_outside(plane):
    Image.fromarray(np.dstack([np.full_like(plane, 255)] * 3 + [255 * plane])).save("mask.png")


def jpeg(plane):
    Image.fromarray(255 * plane).save("mask.jpg")


def scaled_nifti_labels(plane):
    labels = plane * np.arange(1.0, 1 + plane.shape[1])
    image = needs("nibabel", "formats").Nifti1Image(labels.T, AFFINE)
    image.set_data_dtype("i2")
    image.to_filename("mask.nii")


@pytest.mark.parametrize(
    "save",
    [
        inverted_tiff,
        boolean_tiff,
        folder_of_boolean_tiffs,
        no_data_outside,
        transparent_outside,
        jpeg,
        scaled_nifti_labels,
    ],
)
def test_a_mask_selects_what_was_saved_as_selected(save):
    save(plane := np.pad(np.ones((11, 13), np.uint8), ((3, 6), (2, 9))))
    mask = open_mask(next(Path().glob("mask.*")))
    assert_array_equal(mask.pixels[0, 0, 0], plane)


def test_a_mask_that_is_nowhere_black_gets_a_note():
    Image.fromarray(np.array([[68, 1, 84], [253, 231, 37]], np.uint8)[MASK[0]]).save("mask.png")
    assert "selects every pixel" in aligned("mask.png", "mask.png")[1][0]


@pytest.mark.parametrize("letters", ["YXZ", "XYZ", "YXZC", "TXYZ"])
@pytest.mark.parametrize("suffix", [".npy", ".tif"])
def test_a_mask_that_is_stored_like_the_image_takes_its_axes(letters, suffix):
    cube = random_pixels((6, 6, 6)) > 100
    stored = cube.transpose(["ZYX".index(x) for x in letters if x in "ZYX"])
    np.save("image.npy", np.zeros([6 if x in "ZYX" else 2 for x in letters]))
    (np.save if suffix == ".npy" else tifffile.imwrite)(f"mask{suffix}", stored.astype("u1"))
    dms.write_scenes("named.tif", [dms.Scene(cube[None, None].astype("u1"))])
    image, _ = arrange(dms.open_image("image.npy", volume=True)[0], letters)
    for name in (f"mask{suffix}", "named.tif"):
        assert_array_equal(align_mask(open_mask(Path(name), True), image)[0].pixels[0, 0], cube)


def test_a_mask_is_aligned_before_the_axes_are_renamed(nifti):
    nifti.as_reoriented([[0, -1], [1, 1], [2, -1]]).to_filename("mask.nii")
    image, _ = arrange(dms.open_image("image.nii")[0], "XYT")
    assert_array_equal(align_mask(open_mask(Path("mask.nii")), image)[0].pixels[:, 0, 0], MASK)
