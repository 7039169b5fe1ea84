import os
import time
from functools import cache

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import dms_torch as dms
from dms_torch.pipeline import blocks, sampling

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


@pytest.fixture(autouse=True)
def _smallest_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "GROUP_VALUES", 1)


def cells(*shape, seed=0):
    return dms.cells(shape, 12, seed).image[0].numpy()


def noisy(*shape, seed=0):
    return np.random.default_rng(seed).normal(cells(*shape, seed=seed), 0.05).astype("f4")


@cache
def white_plan():
    return dms.fit(noisy(64, 64), 0.05)


@cache
def volume_plan():
    return dms.fit(np.random.default_rng(0).normal(noisy(8, 24, 24), 0.01), 0.05, spacing=(2, 1, 1))


def assert_agrees(plan, array, big, mask=None, big_mask=None):
    whole, lazy = plan(array, mask), plan.apply(big, mask if big_mask is None else big_mask)
    assert lazy.image.npartitions > 1
    image, contours, boundaries = dask.compute(*lazy)
    assert (image.shape, image.dtype) == (lazy.image.shape, lazy.image.dtype)
    assert contours.shape == lazy.contours.shape == whole.contours.shape
    error = (image - whole.image.numpy()) / plan.noise.sigma
    assert np.sqrt(np.mean(error**2)) < 0.01
    # A seam would be one row or column that is much further off.
    for axis in range(error.ndim):
        lines = np.moveaxis(error, axis, 0).reshape(error.shape[axis], -1)
        assert np.sqrt(np.mean(lines**2, axis=1)).max() < 0.03
    assert np.mean(contours != whole.contours.numpy()) < 1e-3
    if plan.model == "unrolled":
        assert np.abs(boundaries - whole.boundaries.numpy()).max() < 0.01
    else:
        assert boundaries is None


def case(name, height, width):
    """An image, and the options that go with it."""
    rng, image = np.random.default_rng(1), noisy(height, width)
    if name == "photons":
        image = 100 + 4 * rng.poisson(30 * cells(height, width)) + rng.normal(0, 5, (height, 1))
        image.flat[rng.choice(image.size, 5)] = 60000
        return image.astype("u2"), {}
    if name == "mosaic":
        filters = np.resize([[0.5, 1] * width, [1, 0.35] * width], (height, 2 * width))[:, :width]
        return rng.normal((40 + 150 * cells(height, width)) * filters, 5), {}
    if name == "mask":
        mask = rng.random(image.shape) > 0.4
        mask[10:22, 40:-40] = False
        return np.where(mask, image, np.nan), {"mask": mask}
    return image, {"blur": 1.2} if name == "blur" else {}


@pytest.mark.parametrize("model", ["dms", "unrolled"])
@pytest.mark.parametrize("name", ["white", "photons", "mosaic", "mask", "blur"])
def test_blocks_agree_with_the_whole(model, name):
    image, options = case(name, 65, 128)
    plan = dms.fit(image, model=model, **options)
    assert plan.noise.mosaic == (name == "mosaic")
    image, options = case(name, 33, 4 * plan.halo + 101)
    assert_agrees(plan, image, da.from_array(image, (23, 37)), options.get("mask"))


def test_a_narrow_blur_does_not_join_opposite_borders():
    image = np.random.default_rng(0).normal(np.linspace(0, 1, 150), 0.01, (22, 150)).astype("f4")
    plan = dms.fit(image[:, :48], 0.01, blur=np.ones((3, 3)))
    assert_agrees(plan, image, da.from_array(image, 37))


@pytest.mark.parametrize("chunks", [(1, -1, -1), (17, 9, 30), None])
def test_a_volume_in_any_chunks(chunks):
    plan = volume_plan()
    volume = noisy(3 * plan.halo + 1, 8, 4 * plan.halo + 3)
    assert_agrees(plan, volume, da.from_array(volume, chunks) if chunks else volume)


@pytest.mark.parametrize("shared_edges", [True, False])
@pytest.mark.parametrize("kind", ["dask", "zarr"])
def test_frames_with_channels_last_and_a_mask(kind, shared_edges):
    frames = np.stack([noisy(20, 260, seed=k) for k in range(6)]).reshape(2, 3, 20, 260)
    frames = frames.transpose(0, 2, 3, 1)
    mask = np.random.default_rng(0).random((20, 260)) > 0.1
    plan = dms.fit(frames[0, :, :64], 0.05, channel_axis=-1, shared_edges=shared_edges)
    wrap = da.from_array if kind == "dask" else pytest.importorskip("zarr").array
    assert_agrees(
        plan, frames, wrap(frames, chunks=(1, 16, 16, 1)), mask, wrap(mask, chunks=(7, 7))
    )


class Watched:
    """An endless image that counts what is read of it."""

    dtype, shape, ndim, read = np.dtype("f4"), (40_000, 50_000), 2, 0

    def __getitem__(self, index):
        size = [len(range(n)[part]) for n, part in zip(self.shape, index, strict=True)]
        self.read += np.prod(size)
        return np.random.default_rng(self.read).normal(0, 0.05, size).astype("f4")


def test_only_what_is_needed_is_read(monkeypatch):
    monkeypatch.setattr(sampling, "MAX_SAMPLE_PIXELS", 2**17)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 2**20)
    big = Watched()
    plan = dms.fit(big)
    assert big.read == 2**17
    assert plan.noise.sigma == pytest.approx(0.05, rel=0.05)
    lazy = white_plan().apply(big)
    assert big.read == 2**17
    assert lazy.image[9000:9010, :10].std().compute() < 0.03
    assert big.read < 2**17 + 2**20


def test_the_result_can_be_stored_as_zarr():
    zarr = pytest.importorskip("zarr")
    lazy = white_plan().apply(da.from_array(noisy(70, 203), 50))
    lazy.image.to_zarr("out.zarr")
    assert_array_equal(zarr.open("out.zarr")[:], lazy.image.compute())


def test_a_block_with_nothing_measured_is_nan():
    image = noisy(32, 600)
    mask = np.broadcast_to(np.arange(600) < 100, image.shape)
    out = white_plan().apply(da.from_array(image, 32), mask).image.compute()
    assert np.isfinite(out[mask]).all()
    assert np.isnan(out[:, -1]).all()


def test_blocks_take_turns_when_torch_has_all_the_cores(monkeypatch):
    plan, running, seen = white_plan(), [], []
    solve = type(plan).solve

    def watched(*arguments):
        running.append(0)
        time.sleep(0.01)
        seen.append(len(running))
        running.pop()
        return solve(*arguments)

    monkeypatch.setattr(type(plan), "solve", watched)
    monkeypatch.setattr(torch, "get_num_threads", os.cpu_count)
    lazy = plan.apply(da.zeros((6, 1, 16, 16), chunks=(1, 1, 16, 16)))
    dask.compute(*lazy, num_workers=4)
    assert seen == [1] * 6


def test_mistakes_show_before_any_work():
    plan = white_plan()
    with pytest.raises(ValueError, match="mask has shape"):
        plan.apply(da.zeros((40, 40)), np.ones((40, 41), bool))
    with pytest.raises(TypeError, match="real numbers"):
        plan.apply(da.zeros((40, 40), dtype=complex))
    with pytest.raises(ValueError, match="Use fit"):
        dms.denoise(torch.rand(2, 1, 16, 16), 0.1).solver.apply(da.zeros((40, 40)))
    with pytest.raises(ValueError, match="not finite"):
        plan.apply(da.full((40, 40), np.nan)).image.compute()


def test_a_module_around_a_plan_can_still_apply_a_function():
    seen = []
    torch.nn.Sequential(white_plan()).apply(seen.append)
    assert seen[0] is white_plan()


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


def test_a_cluster_gives_the_same_and_outlives_a_worker(cluster):
    from distributed import Client, as_completed, futures_of

    frames = da.from_array(
        np.stack([noisy(48, 300, seed=k)[None] for k in range(4)]), (1, 1, 48, 60)
    )
    lazy = white_plan().apply(frames).image
    network = dms.fit(frames[0].compute(), model="unrolled").apply(frames[:2]).image
    expected = dask.compute(lazy, network)
    with Client(cluster) as client:
        np.testing.assert_allclose(network.compute(), expected[1], atol=1e-5)
        slow = lazy.map_blocks(lambda x: time.sleep(0.05) or x, meta=lazy).persist()
        futures = futures_of(slow)
        first = next(as_completed(futures))
        (holder,) = client.who_has([first])[first.key]
        victim = client.run(os.getpid, workers=[holder])[holder]
        assert not all(future.done() for future in futures)
        pytest.importorskip("psutil").Process(victim).kill()
        assert_array_equal(slow.compute(), expected[0])
