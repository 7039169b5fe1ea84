"""Each output is checked with the format's own library."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import dms_torch as dms
from dms_torch.io.files import open_image
from dms_torch.io.scene import Scene
from dms_torch.io.streaming import write_scenes
from tests.io.pixels import needs, random_pixels, rewrite

CELLS = Scene(
    random_pixels((1, 2, 3, 20, 600), "uint16"),
    axes=(("C", 2), ("Z", 3)),
    spacing=(2.0, 0.5, 0.25),
    unit="µm",
    channel_names=("DAPI", '<GFP> & "µ"'),
)


def halve(source, target):
    scenes = open_image(source)
    write_scenes(target, [scene.pixels[...] // 2 for scene in scenes], scenes)
    return scenes


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_is_valid_and_its_pyramid_is_rebuilt(version):
    zarr = needs("zarr", "large")
    models = needs(f"ome_zarr_models.v{version.replace('.', '')}.image", "test")
    write_scenes("a.zarr", [replace(CELLS, extras={"ome_zarr": version})])
    models.Image.from_zarr(zarr.open_group("a.zarr", mode="r"))
    source = zarr.open_group("a.zarr")
    source.attrs["lab"] = "ours"
    source.create_group("labels").create_array("cells", data=CELLS.pixels[0, 0])
    (scene,) = halve("a.zarr", "b.zarr")
    for name in ("axes", "spacing", "unit", "channel_names"):
        assert getattr(scene, name) == getattr(CELLS, name)

    back = zarr.open_group("b.zarr", mode="r")
    assert (dict(back.attrs), back.metadata.zarr_format) == (
        dict(source.attrs),
        2 + (version == "0.5"),
    )
    assert_array_equal(back["labels/cells"], CELLS.pixels[0, 0])
    assert_array_equal(back["0"], CELLS.pixels[0] // 2)
    assert_allclose(back["2"], back["0"][:].reshape(2, 3, 5, 4, 150, 4).mean((3, 5)), atol=1)


def test_every_scene_of_a_zarr_and_the_way_to_ome_tiff():
    needs("zarr", "large")
    write_scenes("a.zarr", [CELLS, replace(CELLS, pixels=CELLS.pixels[..., :7], name="edge")])
    halve("a.zarr", "b.zarr")
    with pytest.warns(dms.ImageFileWarning, match="attributes"):
        write_scenes("c.ome.tif", open_image("b.zarr"))
    assert_array_equal(tifffile.imread("c.ome.tif", series=1), CELLS.pixels[0, ..., :7] // 2)
    last = open_image("c.ome.tif")[1]
    assert (last.name, last.spacing, last.channel_names) == (
        "edge",
        CELLS.spacing,
        CELLS.channel_names,
    )


@pytest.mark.parametrize(
    "options",
    [{"zarr_format": 2}, {"shards": (4, 8, 8)}, {"dimension_names": ["x", "y", "z"]}],
    ids=str,
)
def test_a_plain_zarr_keeps_its_storage(options):
    zarr, values = needs("zarr", "large"), random_pixels((6, 8, 9), "int16")
    source = zarr.create_array(
        "a.zarr", data=values, chunks=(2, 4, 4), attributes={"a": 1}, **options
    )
    (scene,) = halve("a.zarr", "b.zarr")
    assert_array_equal(scene.pixels[0, 0], values.T if "dimension_names" in options else values)
    assert zarr.open("b.zarr").metadata == source.metadata
    assert_array_equal(zarr.open("b.zarr"), values // 2)


@pytest.mark.parametrize(
    ("hole", "options"),
    [
        (np.nan, {"fill_value": np.nan}),
        (-9999, {"attributes": {"missing_value": -9999}}),
        (-9999, {"attributes": {"_FillValue": "AAAAAICHw8A="}}),
        (-1, {"fill_value": -1, "zarr_format": 2, "attributes": {"_ARRAY_DIMENSIONS": ["y", "x"]}}),
    ],
)
def test_a_zarrs_no_data_stays(hole, options):
    zarr, values = needs("zarr", "large"), random_pixels((8, 9), "f4")
    values[0] = hole
    zarr.create_array("a.zarr", data=values, **options)
    rewritten = dms.read_image("a.zarr")
    dms.write_image("b.zarr", np.ones((8, 9)), like=rewritten)
    assert_array_equal(zarr.open("b.zarr")[:2, 0], [hole, 1])


def test_coordinates_are_not_images():
    group, values = needs("zarr", "large").open_group("a.zarr"), random_pixels((8, 9), "int16")
    group.create_array("heat", data=values, attributes={"coordinates": "lat lon"})
    group.create_array("lat", data=values)
    assert [scene.name for scene in halve("a.zarr", "b.zarr")] == ["heat"]
    assert_array_equal(dms.read_image("b.zarr/lat").pixels[0, 0], values)


def test_a_zarr_replaces_only_a_zarr():
    needs("zarr", "large")
    for value in (1, 2):
        dms.write_image("a.zarr", np.full((4, 4), value, np.uint8))
    assert (dms.read_image("a.zarr").pixels == 2).all()
    Path("b.zarr/notes").mkdir(parents=True)
    with pytest.raises(dms.ImageFileError, match="other than a Zarr"):
        dms.write_image("b.zarr", np.zeros((4, 4)))
    assert sorted(map(str, Path().iterdir())) == ["a.zarr", "b.zarr"]


@pytest.mark.parametrize("fault", ["level", "chunk", "attributes"])
def test_a_damaged_zarr_is_named(fault):
    needs("zarr", "large")
    write_scenes("a.zarr", [CELLS])
    if fault == "level":
        shutil.rmtree("a.zarr/1")
    elif fault == "chunk":
        os.truncate("a.zarr/0/c/0/0/0/0", 20)
    else:
        Path("a.zarr/zarr.json").write_text(json.dumps({"zarr_format": 3})[:-1])
    with pytest.raises(
        dms.ImageFileError, match=r"Cannot read a\.zarr: it is truncated or damaged"
    ):
        dms.read_image("a.zarr")


@pytest.mark.parametrize(
    ("kind", "name", "shape", "order"),
    [
        ("Nifti1", "a.nii.gz", (9, 8, 7), "<"),
        ("Nifti2", "a.nii", (9, 8, 7, 2), "<"),
        ("Nifti1", "a.nii", (9, 8, 7, 1, 3), ">"),
    ],
)
def test_nifti_keeps_its_affine_scale_and_extensions(kind, name, shape, order):
    nibabel, values = needs("nibabel", "formats"), random_pixels(shape, "int16")
    affine = np.array([[0, -2, 0, 10], [1, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    header = getattr(nibabel, f"{kind}Header")(endianness=order)
    image = getattr(nibabel, f"{kind}Image")(values, affine, header, dtype="int16")
    image.header.set_slope_inter(0.5, -100)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note"))
    nibabel.save(image, name)
    (scene,) = halve(name, f"b{name}")
    assert (scene.spacing, scene.is_volume) == ((3, 2, 1), True)
    back = nibabel.load(f"b{name}")
    assert back.header == nibabel.load(name).header
    assert back.header.extensions[0].get_content() == b"a note"
    assert_array_equal(back.get_fdata(), 0.5 * (values // 2) - 100)

    write_scenes("map.nii", [scene.drawing(np.ones(scene.pixels.shape, np.uint8))])
    assert_array_equal(nibabel.load("map.nii").affine, affine)
    assert_array_equal(nibabel.load("map.nii").get_fdata(), np.ones(shape))
    with pytest.warns(dms.ImageFileWarning, match="affine.*scale factor.*0.5"):
        halve(name, "b.tif")


@pytest.mark.parametrize(
    ("shape", "dtype"), [((7, 8, 9), "<f4"), ((2, 7, 8, 9), ">i2"), ((8, 9), "i1")]
)
def test_mrc_keeps_its_header_and_renews_its_statistics(shape, dtype):
    mrcfile, values = needs("mrcfile", "formats"), (random_pixels(shape) // 2).astype(dtype)
    with mrcfile.new("a.mrc", values) as file:
        file.voxel_size, file.header.origin = (1.5, 2, 4), (10, 20, 30)
        file.set_extended_header(np.arange(8, dtype=np.uint8))
        file.header.exttyp = b"CCP4"
    assert halve("a.mrc", "b.mrc.gz")[0].spacing == (4, 2, 1.5)
    assert mrcfile.validate("b.mrc.gz")
    with mrcfile.open("b.mrc.gz") as back:
        assert (back.voxel_size.item(), back.header.origin.item()) == ((1.5, 2, 4), (10, 20, 30))
        assert back.extended_header.tobytes() == bytes(range(8))
        assert_array_equal(back.data, (values // 2).astype(dtype), strict=True)


def test_a_tiff_stack_becomes_nifti_or_mrc_with_its_voxel_size():
    nibabel, mrcfile = needs("nibabel", "formats"), needs("mrcfile", "formats")
    values, metadata = random_pixels((5, 8, 9)), {"axes": "ZYX", "unit": "nm", "spacing": 3}
    tifffile.imwrite("a.tif", values, imagej=True, resolution=(1, 0.5), metadata=metadata)
    with pytest.warns(dms.ImageFileWarning, match="ImageDescription"):
        rewrite("a.tif", "b.nii"), rewrite("a.tif", "b.mrc")
    assert_allclose(nibabel.load("b.nii").header.get_zooms(), (1e-3, 2e-3, 3e-3))
    assert_array_equal(nibabel.load("b.nii").dataobj, values.T)
    assert mrcfile.validate("b.mrc")
    with mrcfile.open("b.mrc") as back:
        assert_allclose(back.voxel_size.item(), (10, 20, 30))
        assert_array_equal(back.data, values)


def to_ome_tiff(source):
    with pytest.warns(dms.ImageFileWarning, match="maker's other metadata"):
        write_scenes("b.ome.tif", open_image(source))
    with tifffile.TiffFile("b.ome.tif") as tiff:
        needs("ome_types", "test").from_xml(tiff.ome_metadata)
        return [series.asarray() for series in tiff.series], open_image("b.ome.tif")


@pytest.mark.parametrize("samples", [1, 3])
def test_every_scene_of_a_czi(samples):
    czi, values = needs("pylibCZIrw.czi", "formats"), random_pixels((2, 2, 8, 9, samples))
    with czi.create_czi("a.czi") as file:
        for scene, z in np.ndindex(2, 2):
            file.write(values[scene, z], (100 * scene - 5, 3), {"Z": z, "C": 0}, scene=scene)
        file.write_metadata(channel_names={0: "GFP"}, scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)
    arrays, scenes = to_ome_tiff("a.czi")
    assert_array_equal(arrays, values[..., ::-1].squeeze())
    assert (scenes[1].spacing, scenes[1].channel_names) == (
        pytest.approx((0.5, 0.1, 0.1)),
        ("GFP",),
    )


def test_a_real_czi(data):
    czi, path = needs("pylibCZIrw.czi", "formats"), data / "formats/CD_s_1_t_3_c_2_z_5.czi"
    (values,), (scene,) = to_ome_tiff(path)
    with czi.open_czi(str(path)) as file:
        assert_array_equal(values[2, 1, 3], file.read(plane={"T": 2, "C": 1, "Z": 3})[..., 0])
    assert scene.channel_names == ("LED555", "LED470")
    assert scene.spacing == pytest.approx((0.32, 0.090577, 0.090577), rel=1e-4)


def test_a_real_nd2(data):
    nd2, path = needs("nd2", "formats"), data / "formats/cluster.nd2"
    (values,), (scene,) = to_ome_tiff(path)
    assert_array_equal(values, nd2.imread(path))
    assert scene.channel_names[0] == "5-FAM/pH 9.0"
    assert scene.spacing == pytest.approx((0.5, 0.167809, 0.167809), rel=1e-4)


def test_a_real_lif(data):
    liffile, path = needs("liffile", "formats"), data / "formats/xz-example.lif"
    (xzt, xzy, xz), scenes = to_ome_tiff(path)
    assert_array_equal(xzt, liffile.imread(path, 0))
    assert_array_equal(xzy, np.moveaxis(liffile.imread(path, 1), 0, 2))
    assert_array_equal(xz, liffile.imread(path, 2))
    assert [scene.name for scene in scenes] == ["xzt", "xzy", "xz"]
    assert scenes[1].spacing == pytest.approx((0.14028, 0.22906, 0.14028), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("formats/tiles.czi", "pylibCZIrw"),
        ("formats/cluster.nd2", "nd2"),
        ("formats/xz-example.lif", "liffile"),
        ("formats/EMD-3197.map", "mrcfile"),
        ("volumes/fmri_pitch.nii.gz", "nibabel"),
    ],
)
@pytest.mark.parametrize("share", [0.02, 0.6])
def test_a_real_file_cut_short_is_named(data, name, library, share):
    needs(library, "formats")
    whole, path = (data / name).read_bytes(), Path(Path(name).name)
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(dms.ImageFileError, match=f"Cannot read {path}: it is truncated or damaged"):
        open_image(path)
