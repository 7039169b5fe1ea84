"""The networks for real noise are told the noise, and it bounds them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.learning.pretrained import Pretrained, PretrainedReal
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.simulation import Camera, Microscope, simulate_noise
from dms_torch.noise.simulation.parts import blur
from tests.scenes import photograph, psnr

FALLING = np.exp(-np.add.outer(np.arange(8) ** 2, np.arange(8) ** 2) / 20)
GRAIN = dms.NoiseModel(0.05, correlation=Correlation((FALLING,)))
both_networks = pytest.mark.parametrize("channels", [1, 3])


def soft_scene(channels):
    return blur(photograph(96), 0.7) * torch.linspace(0.9, 0.6, channels).view(-1, 1, 1)


def denoised(noisy, noise):
    return dms.denoise(noisy, noise=noise, model="unrolled").image


@pytest.mark.parametrize(
    ("channels", "instrument"), [(1, Microscope(30, correlation="resize")), (3, Camera(100))]
)
def test_denoise_runs_them_and_they_beat_the_white_networks(channels, instrument):
    noisy, truth = simulate_noise(soft_scene(channels), instrument, seed=0)
    sigma = float((noisy - truth).std())
    with torch.no_grad():
        white = max(psnr(Pretrained().restore(noisy, k * sigma), truth) for k in (1, 1.5, 2))
    assert psnr(denoised(noisy, "auto"), truth) > white + 0.3


@both_networks
def test_the_result_goes_to_the_input_as_the_noise_goes_to_zero(channels):
    noisy = GRAIN.sample(soft_scene(channels))
    assert (denoised(noisy, GRAIN) - noisy).std() > 0.7 * GRAIN.sigma
    for share in (0.1, 1e-3):
        faint = replace(GRAIN, sigma=share * GRAIN.sigma)
        assert (denoised(noisy, faint) - noisy).std() < 1.2 * faint.sigma


def test_a_saved_plan_and_its_blocks_tell_the_same_noise():
    noise = replace(dms.NoiseModel.poisson_gaussian(1), correlation=GRAIN.correlation)
    noisy = noise.sample(torch.linspace(5, 100, 400).expand(1, 1, 32, 400))
    plan = dms.fit(noisy, noise=noise, model="unrolled")
    plan.save("plan")
    part = dms.Plan.load("plan")(noisy[..., : 32 + plan.halo]).image
    assert_close(part[..., :32], plan(noisy).image[..., :32], atol=5e-3, rtol=0)


def test_constant_and_repeated_channels():
    grey = GRAIN.sample(soft_scene(1))
    noisy, noise = torch.cat([grey, 0 * grey, grey], dim=1), replace(GRAIN, sources=(0, None, 0))
    image = denoised(noisy, noise)
    assert_close(image[:, :1], denoised(grey, GRAIN), atol=1e-3, rtol=0)
    assert image[:, 1].abs().max() < 1e-6


def test_a_noise_that_cannot_be_told_gets_a_clear_error():
    noisy = torch.rand(1, 1, 16, 16)
    with pytest.raises(ValueError, match="for white noise"):
        dms.UnrolledDMS.pretrained()(noisy, noise=GRAIN)
    with pytest.raises(TypeError, match="Pass a NoiseModel"):
        PretrainedReal()(noisy, noise=0.1)
    with pytest.raises(ValueError, match="raw mosaic"):
        PretrainedReal()(noisy, noise=replace(GRAIN, mosaic=True))


def test_the_shipped_weights_are_read_once_and_each_caller_has_a_copy(monkeypatch):
    changed = dms.UnrolledDMS.pretrained().requires_grad_(False)
    changed.stages[0].analysis.zero_()
    monkeypatch.delattr(dms.UnrolledDMS, "load")
    analysis = dms.UnrolledDMS.pretrained().stages[0].analysis
    assert analysis.any() and analysis.requires_grad
