import os
import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import dms_torch as dms
from dms_torch.io import scratch
from dms_torch.io.files import open_image
from dms_torch.io.streaming import Destination, seekable, write_outputs, write_scenes
from tests.io.pixels import needs, random_pixels

VOLUME = random_pixels((6, 40, 50), "uint16")


@pytest.fixture
def dask():
    needs("dask.array", "large")
    dask = needs("dask", "large")
    with dask.config.set(scheduler="synchronous"):
        yield dask


def listing():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "rowsperstrip": 7},
        {"compression": "lzw", "predictor": True, "rowsperstrip": 7},
        {"tile": (16, 32), "bigtiff": True, "compression": "zstd"},
        {"tile": (4, 16, 16), "volumetric": True},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},
    ],
    ids=str,
)
def test_a_part_of_a_tiff_is_read_by_a_copy_of_its_scene(options):
    tifffile.imwrite("a.tif", VOLUME, **options)
    (scene,) = pickle.loads(pickle.dumps(open_image("a.tif")))
    assert_array_equal(scene.pixels[0, 0, 3:5, 15:33, 30:], VOLUME[3:5, 15:33, 30:], strict=True)
    write_scenes("b.tif", [scene])
    assert_array_equal(tifffile.imread("b.tif"), VOLUME)


def test_the_limit_on_pixels_is_on_what_is_decoded_at_once():
    tifffile.imwrite("a.tif", VOLUME, tile=(16, 16), compression="zlib")
    assert open_image("a.tif", max_pixels=256)[0].pixels.size == VOLUME.size
    with pytest.raises(dms.ImageFileError, match="256 pixels"):
        open_image("a.tif", max_pixels=255)


@pytest.mark.parametrize(
    ("shape", "plain", "as_volume"),
    [
        ((3, 8, 9), (1, 3, 1, 8, 9), (1, 1, 3, 8, 9)),
        ((2, 7, 8, 9), (1, 7, 2, 8, 9), (1, 2, 7, 8, 9)),
        ((7, 8, 9, 3), (1, 3, 7, 8, 9), (1, 3, 7, 8, 9)),
    ],
)
@pytest.mark.parametrize("order", "CF")
def test_a_bare_array_can_be_taken_for_a_volume(shape, plain, as_volume, order):
    np.save("a.npy", np.asarray(random_pixels(shape), order=order))
    for volume, expected in ((False, plain), (True, as_volume)):
        scenes = open_image("a.npy", volume=volume)
        assert scenes[0].pixels.shape == expected
        write_scenes("b.npy", scenes)
        assert_array_equal(np.load("b.npy"), random_pixels(shape))


def test_wide_compressed_pages_are_unpacked_once():
    tifffile.imwrite("a.tif", wide := random_pixels((5, 6, 2000)), compression="zlib")
    with seekable(open_image("a.tif")[0], Path("b.tif")) as scene:
        assert scene.pixels.piece is None
        assert_array_equal(
            pickle.loads(pickle.dumps(scene.pixels))[0, 0, :, 2:, 5:9], wide[:, 2:, 5:9]
        )
    assert listing() == ["a.tif"]


def test_an_image_and_its_map_share_each_block(dask, monkeypatch):
    monkeypatch.setattr(scratch, "_BATCH_VALUES", 1)
    tifffile.imwrite("a.tif", VOLUME // 4096, extratags=[(42113, "s", 0, "3", True)])
    (scene,), calls = open_image("a.tif"), []

    def brighten(block):
        calls.append(block.shape)
        return block + 10.4

    result = scene.to_dask((1, 1, 4, 25, 25)).map_blocks(brighten, meta=np.empty((0,) * 5))
    drawing = scene.drawing((result > 20).astype(np.uint8))
    write_outputs([Destination("b.tif", [result], [scene]), Destination("map.tif", [drawing])])
    assert len(calls) == 8
    assert_array_equal(
        tifffile.imread("b.tif"), np.where(VOLUME // 4096 == 3, 3, VOLUME // 4096 + 10)
    )
    assert_array_equal(tifffile.imread("map.tif"), VOLUME // 4096 >= 10)
    assert listing() == ["a.tif", "b.tif", "map.tif"]


@pytest.mark.parametrize("change", [None, "settings", "source"])
@pytest.mark.parametrize("target", ["b.zarr", "b.tif"])
def test_a_rerun_continues_the_same_work_only(dask, monkeypatch, target, change):
    if target == "b.zarr":
        needs("zarr", "large")
    monkeypatch.setattr(scratch, "_BATCH_VALUES", 1)

    def run(settings, fail_at=None):
        calls, scenes = [], open_image("a.npy")

        def halve(block):
            if len(calls) == fail_at:
                raise KeyboardInterrupt
            calls.append(block.shape)
            return block // 2

        result = scenes[0].to_dask((1, 1, 1, 40, 50)).map_blocks(halve, meta=np.empty((0,) * 5))
        write_scenes(target, [result], scenes, resume=settings)
        return len(calls)

    np.save("a.npy", VOLUME)
    with pytest.raises(KeyboardInterrupt):
        run("first", fail_at=4)
    assert [name for name in listing() if name[0] != "."] == ["a.npy"]
    if change == "source":
        np.save("a.npy", VOLUME[::-1])
        os.utime("a.npy", (1, 1))
    assert run("second" if change == "settings" else "first") == (6 if change else 2)
    assert_array_equal(dms.read_image(target).pixels[:, 0], np.load("a.npy") // 2)
    assert listing() == ["a.npy", target]


def test_memory_does_not_grow_with_the_file(dask, monkeypatch, request):
    monkeypatch.setattr(scratch, "_BATCH_VALUES", 1 << 18)
    tifffile.imwrite("a.tif", shape=(64, 512, 512), dtype=np.uint16)
    scenes = open_image("a.tif")
    result = scenes[0].to_dask((1, 1, 4, 256, 256)) + 1
    tracemalloc.start()
    request.addfinalizer(tracemalloc.stop)
    write_scenes("b.tif", [result], scenes)
    assert tracemalloc.get_traced_memory()[1] < Path("a.tif").stat().st_size / 4
    assert (tifffile.imread("b.tif") == 1).all()


def test_a_cluster_computes_the_blocks():
    distributed = needs("distributed", "large")
    tifffile.imwrite("a.tif", VOLUME, compression="zlib")
    scenes = open_image("a.tif")
    shifted = (
        scenes[0]
        .to_dask((1, 1, 3, 20, 50))
        .map_overlap(
            lambda block: np.roll(block, 1, 2) * bool(distributed.get_worker()),
            {2: 1},
            "periodic",
            dtype="u2",
        )
    )
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, n_workers=2, threads_per_worker=1, **options):
        write_scenes("b.tif", [shifted], scenes)
    assert_array_equal(tifffile.imread("b.tif"), np.roll(VOLUME, 1, 0))


def test_results_of_another_shape_are_refused():
    np.save("a.npy", VOLUME)
    with pytest.raises(dms.ImageFileError, match="for each scene"):
        write_scenes("b.npy", [VOLUME], open_image("a.npy"))


def test_a_scene_given_other_pixels_writes_them_all():
    tifffile.imwrite("a.tif", VOLUME[0])
    write_scenes("b.tif", [replace(open_image("a.tif")[0], pixels=VOLUME[None, None])])
    assert_array_equal(tifffile.imread("b.tif"), VOLUME)


def test_of_two_runs_to_one_output_one_wins_whole_and_the_other_is_told(dask):
    np.save("a.npy", VOLUME)
    scenes, told = open_image("a.npy"), []
    pixels = scenes[0].to_dask((1, 1, 3, 40, 50))

    def meanwhile(block):
        with pytest.raises(dms.ImageFileError, match="another run is writing") as error:
            write_scenes("b.npy", [pixels * 0], scenes, resume="other")
        told.append(error)
        return block

    write_scenes("b.npy", [pixels.map_blocks(meanwhile, meta=pixels._meta)], scenes, resume="first")
    assert len(told) == 2
    assert_array_equal(np.load("b.npy"), VOLUME)
    assert listing() == ["a.npy", "b.npy"]


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**11, 8, 8), "frames, over"), ((10**7, 10**7), "values, over"), ((10**6,) * 2, "GB free")],
)
def test_an_empty_zarr_that_declares_too_much_is_refused(shape, message, monkeypatch):
    needs("zarr", "large").create_array("a.zarr", shape=shape, chunks=(8,) * len(shape), dtype="f8")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=10**12, free=10**12))
    with pytest.raises(dms.ImageFileError, match=message):
        write_scenes("b.zarr", open_image("a.zarr"))
