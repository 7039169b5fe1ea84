"""Checked with h5py, whose own samples hold no image."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dms_torch as dms
from tests.io.pixels import needs, random_pixels

h5py = needs("h5py", "formats")
pytestmark = pytest.mark.filterwarnings("error::dms_torch.ImageFileWarning")
VALUES = random_pixels((6, 20, 30), "uint16")


def halve(source, target, dtype="same", **options):
    scenes = pickle.loads(pickle.dumps(dms.open_image(source, **options)))
    dms.write_scenes(target, [scenes[0].pixels[...] // 2], scenes, dtype=dtype)
    return scenes[0]


@pytest.mark.parametrize("dtype", ["same", "float32"])
@pytest.mark.parametrize("options", [{}, {"chunks": (4, 8, 8), "compression": "gzip"}], ids=str)
def test_attributes_links_scales_and_other_datasets_are_kept(options, dtype):
    with h5py.File("a.h5", "w", userblock_size=512) as file:
        file.attrs["owner"] = "Zoë"
        array = file.create_dataset("entry/data", data=VALUES.astype(">u2"), **options)
        array.attrs.update(element_size_um=[2, 0.5, 0.5], unit=np.bytes_("counts"))
        file["also"], file["soft"], file["affine"] = array, h5py.SoftLink("/entry"), np.eye(4)
        for axis, name in zip(array.dims, "zyx", strict=True):
            file[name] = np.arange(array.shape["zyx".index(name)])
            axis.attach_scale(file[name])
    scene = halve("a.h5", "b.h5", dtype)
    assert (scene.is_volume, scene.spacing) == (True, (2, 0.5, 0.5))
    with h5py.File("b.h5") as file:
        array = file["soft/data"]
        assert_array_equal(array, VALUES // 2)
        assert_array_equal(file["affine"], np.eye(4))
        assert array.dtype == (">u2" if dtype == "same" else "f4")
        assert (array.chunks, array.compression) == tuple(
            map(options.get, ("chunks", "compression"))
        )
        assert (file["also"], array.dims[1][0]) == (array, file["y"])
        assert (file.attrs["owner"], array.attrs["unit"]) == ("Zoë", b"counts")


def test_several_images_are_listed_and_one_can_be_named():
    with h5py.File("a.h5", "w") as file:
        file["exchange/data"], file["exchange/dark"] = VALUES, VALUES[0]
    listed = r"2 images: exchange/dark \(20, 30\); exchange/data \(6, 20, 30\)"
    with pytest.raises(dms.ImageFileError, match=listed):
        dms.read_image("a.h5")
    with pytest.raises(dms.ImageFileError, match=r"named 'flat'.*exchange/dark"):
        dms.read_image("a.h5", dataset="flat")
    for path in ("a.h5/exchange/dark", "a.h5:/exchange/dark"):
        assert_array_equal(dms.read_image(path).pixels[0, 0], VALUES[0])
    halve("a.h5", "b.h5", dataset="data")
    with h5py.File("b.h5") as file:
        assert_array_equal(file["exchange/data"], VALUES // 2)
        assert_array_equal(file["exchange/dark"], VALUES[0])


@pytest.mark.parametrize(
    "attributes",
    [{"axes": "xty"}, {"axistags": json.dumps({"axes": [{"key": x} for x in "xty"]})}],
    ids=["axes", "ilastik"],
)
def test_axes_go_by_their_names(attributes):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=VALUES).attrs.update(attributes)
    assert halve("a.h5", "b.h5").pixels.shape == (20, 1, 1, 30, 6)
    with h5py.File("b.h5") as file:
        assert_array_equal(file["a"], VALUES // 2)


def test_writing_never_reaches_the_files_that_a_source_points_to():
    with h5py.File("part.h5", "w") as file:
        file["a"] = VALUES
    layout = h5py.VirtualLayout(VALUES.shape, VALUES.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "a", VALUES.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("outside", data=VALUES, external="values.raw")
        file["linked"] = h5py.ExternalLink("part.h5", "a")
    before = [Path(name).read_bytes() for name in ("part.h5", "values.raw")]
    for name in ("virtual", "outside"):
        halve("a.h5", "b.h5", dataset=name)
        assert_array_equal(dms.read_image(f"b.h5/{name}").pixels[:, 0], VALUES // 2)
    with pytest.raises(dms.ImageFileError, match=r"another file.*part\.h5/a"):
        halve("a.h5", "b.h5", dataset="linked")
    assert before == [Path(name).read_bytes() for name in ("part.h5", "values.raw")]


def test_a_new_file_names_its_axes():
    scene = dms.Scene(VALUES.reshape(3, 1, 2, 20, 30), spacing=(2, 1, 1), unit="µm", nodata=7)
    dms.write_scenes("a.h5", [scene])
    (again,) = dms.open_image("a.h5")
    assert (again.axes, again.spacing, again.nodata) == (scene.axes, scene.spacing, 7)
    assert_array_equal(again.pixels, scene.pixels)


def test_a_file_without_an_image_or_cut_short_is_named():
    with pytest.raises(dms.ImageFileError, match="no image"):
        dms.open_image(Path(h5py.__file__).parent / "tests/data_files/vlen_string_dset.h5")
    dms.write_image("a.h5", VALUES)
    Path("a.h5").write_bytes(Path("a.h5").read_bytes()[:3000])
    with pytest.raises(dms.ImageFileError, match=r"a\.h5: it is truncated"):
        dms.open_image("a.h5")


def test_an_image_that_cannot_be_read_says_why():
    for name, values, cause in [
        ("complex.h5", VALUES * 1j, "not real numbers"),
        ("six.h5", VALUES[None, None, None], "from 1 to 5 axes"),
        ("master.h5", h5py.ExternalLink("complex.h5", "a"), r"Open .*complex\.h5/a"),
    ]:
        with h5py.File(name, "w") as file:
            file["a"] = values
        with pytest.raises(dms.ImageFileError, match=cause):
            dms.open_image(name)


def test_matlabs_files_are_read():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["a"] = VALUES
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(dms.read_image("a.mat").pixels[:, 0], VALUES)
