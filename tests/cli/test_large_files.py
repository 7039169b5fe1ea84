import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import dms_torch as dms
from dms_torch.cli import inputs
from dms_torch.io import scratch
from dms_torch.pipeline import blocks
from tests.cli.samples import listing

pytest.importorskip("dask")


@pytest.fixture
def stack(monkeypatch):
    """Two time points of three slices in two channels, and blocks far smaller than a slice."""
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 6000)
    monkeypatch.setattr(blocks, "GROUP_VALUES", 1)
    clean = 1000 + 1000 * dms.cells((6, 32, 256), 9).image.numpy().reshape(2, 3, 1, 32, 256)
    pixels = np.random.default_rng(0).normal(clean, [[[50]], [[100]]]).astype("u2")
    tifffile.imwrite("a.tif", pixels, imagej=True, metadata={"axes": "TZCYX"}, compression="zlib")
    return clean


@pytest.mark.parametrize("options", ["", "--spacing 3,1,1", "--model unrolled --boundaries"])
def test_a_streamed_file_is_as_one_in_memory(run, monkeypatch, stack, options):
    options = "--tune-once", "--contours", "--overlay", "--json", *options.split()
    whole = run("a.tif", "-o", "whole/b.tif", *options)[1]
    monkeypatch.setattr(inputs, "LARGE_FILE", 0)
    streamed = run("a.tif", "-o", "streamed/b.tif", *options)[1]
    assert {x["streamed"] for x in streamed} == {True} != {x["streamed"] for x in whole}
    for name in ("frame", "channel", "sigma", "beta", "iterations", "converged"):
        assert [x[name] for x in streamed] == [x[name] for x in whole]
    assert listing("streamed") == listing("whole")
    for name in listing("whole"):
        a, b = (tifffile.imread(f"{x}/{name}").astype(float) for x in ("whole", "streamed"))
        # The overlay's range comes from the noisy values when the others are yet to be computed.
        assert np.corrcoef(a.flat, b.flat)[0, 1] > 0.95
        assert "overlay" in name or np.abs(a - b).mean() < 0.3
    assert np.std(tifffile.imread("streamed/b.tif") - stack) < 40


@pytest.mark.parametrize("target", ["b.tif", "b.zarr"])
def test_an_interrupted_run_leaves_nothing_and_continues(run, monkeypatch, stack, target):
    if target == "b.zarr":
        pytest.importorskip("zarr")
    monkeypatch.setattr(inputs, "LARGE_FILE", 0)
    monkeypatch.setattr(scratch, "_BATCH_VALUES", 1)
    solve, solved, limit = dms.Plan.solve, [], [np.inf]

    def counted(*arguments):
        if len(solved) >= limit[0]:
            raise KeyboardInterrupt
        solved.append(0)
        return solve(*arguments)

    monkeypatch.setattr(dms.Plan, "solve", counted)
    assert run("a.tif", "-o", "whole.tif", "--tune-once", "--contours")[0] == 0
    count, limit[0] = len(solved), len(solved) + 5
    assert run("a.tif", "-o", f"out/{target}", "--tune-once")[0] == 130
    assert [name[0] for name in listing("out")] == ["."]
    limit[0] = np.inf
    assert run("a.tif", "-o", f"out/{target}", "--tune-once")[0] == 0
    assert (len(solved), listing("out")) == (2 * count, [target])
    a, b = (dms.read_image(x).as_scene().pixels for x in ("whole.tif", f"out/{target}"))
    assert_array_equal(a, b)


def test_a_hole_wider_than_a_block_is_filled(run, stack):
    pixels = np.tile(tifffile.imread("a.tif")[0, 0, 0].astype("f4"), 3)
    pixels[:, 200:] = np.nan
    np.save("a.npy", pixels)
    assert run("a.npy", "-o", "b.npy", "--fill", "--max-pixels", "1000")[0] == 0
    assert np.nanmin(pixels) <= np.load("b.npy").min() < np.load("b.npy").max() <= np.nanmax(pixels)


def test_without_dask_it_works_in_memory_up_to_the_limit(run, monkeypatch, stack):
    monkeypatch.setattr(inputs, "LARGE_FILE", 0)
    monkeypatch.setattr(inputs, "find_spec", lambda name: None)
    assert not run("a.tif", "-o", "b.tif", "--tune-once", "--json")[1][0]["streamed"]
    (line,) = run("a.tif", "-o", "c.tif", "--max-pixels", "20000")[2]
    assert 'pip install "dms-torch[large]"' in line


def test_the_blocks_go_to_a_cluster(run, stack):
    distributed = pytest.importorskip("distributed")
    options = "--tune-once", "--max-pixels", "20000"
    assert run("a.tif", "-o", "here.tif", *options)[0] == 0
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        run("a.tif", "-o", "there.tif", *options, "--scheduler", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count > 10
    assert_array_equal(tifffile.imread("there.tif"), tifffile.imread("here.tif"))
