"""A movie's plan: stored, applied in blocks, and at the command line."""

import numpy as np
import pytest
import tifffile
import torch

import dms_torch as dms
from dms_torch.cli import main
from dms_torch.pipeline import blocks


def movie_of(*shape: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(rng.uniform(5, 20, shape[1:]), shape).astype("f4")


@pytest.mark.parametrize("shape", [(210, 12, 16), (4, 12, 270)])
def test_blocks_leave_no_seam(shape, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1000)
    plan = dms.fit(movie := movie_of(*shape), axes="TYX")
    lazy, whole = plan.apply(movie), plan(movie)
    assert lazy.image.npartitions > 1
    image, contours = pytest.importorskip("dask").compute(lazy.image, lazy.contours)
    np.testing.assert_allclose(image, whole.image, atol=1e-3)
    assert (contours != whole.contours.numpy()).mean() < 1e-4


def test_a_longer_movie_is_read_in_no_larger_parts():
    plan = dms.fit(movie_of(6, 32, 32), axes="TYX")
    for count in (2_000, 50_000):
        lazy = plan.apply(np.broadcast_to(np.uint16(1), (count, 512, 512)))
        assert np.prod(lazy.image.chunksize) <= 1.5 * blocks.BLOCK_VALUES


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_plan_is_saved_and_loaded(model):
    plan = dms.fit(movie := movie_of(5, 32, 32), axes="TYX", model=model)
    plan.save("plan.safetensors")
    loaded = dms.Plan.load("plan.safetensors")(movie)
    assert all(map(torch.equal, loaded, plan(movie)))


def test_the_command_gives_what_python_does():
    tifffile.imwrite("in.tif", movie := movie_of(6, 32, 32), photometric="minisblack")
    assert main(["denoise", "in.tif", "-o", "out.tif", "--movie", "--model", "dms"]) == 0
    expected = dms.denoise(movie, axes="TYX").image
    np.testing.assert_allclose(tifffile.imread("out.tif"), expected, atol=1e-4)
