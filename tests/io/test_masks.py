import itertools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dms_torch as dms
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
