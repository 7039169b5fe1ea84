import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import dms_torch as dms
from dms_torch.io.axes import arrange
from tests.io.pixels import needs, random_pixels

SIZES = {"T": 6, "C": 2, "Z": 5, "Y": 8, "X": 9}
FIVE = random_pixels(tuple(SIZES.values()), "uint16")
STACK = FIVE[0, 0]


def opened(path, letters=None, volume=False):
    return arrange(dms.open_image(path, volume=volume)[0], letters, volume)


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
@pytest.mark.parametrize("letters", list(map("".join, itertools.permutations("TCZYX")))[::17])
def test_letters_settle_any_order_and_the_file_keeps_its_own(name, letters):
    array = FIVE.transpose(["TCZYX".index(x) for x in letters])
    np.save("a.npy", array)
    tifffile.imwrite("a.tif", array, photometric="minisblack", compression="zlib")
    scene, notes = opened(name, letters.lower())
    scene = pickle.loads(pickle.dumps(scene))
    assert_array_equal(scene.pixels[2:4, :, 1:, 3], FIVE[2:4, :, 1:, 3], strict=True)
    assert not notes
    dms.write_scenes(f"b{name}", [FIVE // 2], [scene.in_memory()])
    assert_array_equal((np.load if "npy" in name else tifffile.imread)(f"b{name}"), array // 2)


def test_another_format_gets_the_new_names():
    np.save("a.npy", FIVE[0].T)
    dms.write_scenes("b.ome.tif", [opened("a.npy", "XYZC")[0]])
    assert_array_equal(dms.open_image("b.ome.tif")[0].pixels[0], FIVE[0])


def test_three_slices_stored_as_colours():
    tifffile.imwrite("a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    scene, _ = opened("a.tif", "ZYX")
    assert_array_equal(scene.pixels[0, 0], STACK[:3])
    dms.write_scenes("b.tif", [scene])
    assert_array_equal(tifffile.imread("b.tif"), STACK[:3])


@pytest.mark.parametrize(("letters", "message"), [("ZY", "Name each"), ("TZYX", r"\(5, 8, 9\)")])
def test_letters_that_do_not_fit_are_refused(letters, message):
    np.save("a.npy", STACK)
    with pytest.raises(ValueError, match=message):
        opened("a.npy", letters)


@pytest.mark.parametrize(("axes", "word"), [("CYX", "channels"), ("TYX", "time points")])
def test_slices_that_are_called_otherwise_make_a_volume(axes, word):
    tifffile.imwrite("a.tif", STACK, imagej=True, metadata={"axes": axes})
    scene, (note,) = opened("a.tif", volume=True)
    assert word in note
    assert_array_equal(scene.pixels, STACK[None, None])
    dms.write_scenes("b.tif", [scene])
    dms.write_scenes("map.tif", [scene.drawing(np.zeros((1, 1, 5, 8, 9), np.uint8))])
    for name in ("b.tif", "map.tif"):
        assert dms.read_image(name).axes == ((axes[0], 5),)


def test_a_few_channels_stay_channels():
    tifffile.imwrite("a.tif", STACK[:3], imagej=True)
    assert opened("a.tif", volume=True)[0].groups == 3


@pytest.mark.parametrize("name", ["a.npy", "a.tif"])
@pytest.mark.parametrize("letters", ["ZCYX", "CZYX"])
def test_a_guess_is_said_aloud(name, letters):
    array = FIVE[0].swapaxes(0, letters.index("C"))
    np.save("a.npy", array)
    tifffile.imwrite("a.tif", array, photometric="minisblack")
    scene, (note,) = opened(name, volume=True)
    assert f"taken as {letters}" in note
    assert_array_equal(scene.pixels[0], FIVE[0])


def test_a_nifti_takes_its_letters_in_either_order():
    nibabel = needs("nibabel", "formats")
    nibabel.Nifti1Image(STACK.T, np.eye(4)).to_filename("a.nii")
    for letters in ("XYT", "TYX"):
        assert_array_equal(opened("a.nii", letters)[0].pixels[:, 0, 0], STACK)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_a_folder_of_slices_is_a_volume_in_natural_order(suffix):
    Path("slices").mkdir()
    volume = random_pixels((12, 8, 9))
    for number, plane in enumerate(volume):
        dms.write_image(f"slices/s{number}{suffix}", plane)
    Path("slices/notes.txt").touch()
    (scene,) = pickle.loads(pickle.dumps(dms.open_image("slices", volume=True)))
    assert scene.is_volume
    assert_array_equal(scene.pixels[0, 0], volume)
    dms.write_image(f"slices/s7{suffix}", plane[1:])
    with pytest.raises(dms.ImageFileError, match=rf"s7\{suffix} is 7×9"):
        dms.open_image("slices", volume=True)


def stack_named(names):
    Path("slices").mkdir()
    for number, name in enumerate(names):
        dms.write_image(f"slices/{name}.tif", np.full((8, 9), number, np.uint8))
    return dms.open_image("slices", volume=True)[0].pixels[0, 0, :, 0, 0].tolist()


@pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
@pytest.mark.parametrize(
    "names",
    [
        [f"z_{k / 4}um" for k in range(8)],
        [f"z{k / 2:g}" for k in range(-4, 4)],
        [f"40x_z{k / 3:.2f}" for k in range(-2, 5)],
        [f"scan-{k}" for k in range(12)],
        [f"scan1.{k}" for k in range(1, 12)],
        [f"s{5 * k}" for k in range(4)],
        list("abc"),
    ],
    ids=lambda names: names[1],
)
def test_slices_go_by_the_numbers_in_their_names(names):
    assert stack_named(names) == list(range(len(names)))


@pytest.mark.parametrize(
    ("names", "doubt"),
    [
        (["s1", "s2", "s3", "s5", "s6"], "missing after s3.tif"),
        ([f"z{z}_ch{c}" for z in range(3) for c in range(2)], "3 by 2 files"),
    ],
)
def test_names_that_skip_a_slice_or_count_channels_get_a_warning(names, doubt):
    with pytest.warns(dms.ImageFileWarning, match=doubt):
        stack_named(names)
