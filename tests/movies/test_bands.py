"""Many channels that share one picture, with no option to pass."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage

import dms_torch as dms

LEVELS = np.geomspace(0.3, 3, 16)
FEATURE = np.s_[9, 20:27, 30:37]


def pictures(count: int) -> np.ndarray:
    return 15 * ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(count, 64, 64)), (0, 1, 1)
    )


def with_noise(clean: np.ndarray) -> np.ndarray:
    return (
        clean + LEVELS[:, None, None] * np.random.default_rng(1).normal(size=clean.shape)
    ).astype("f4")


@cache
def spectral() -> tuple[np.ndarray, np.ndarray]:
    spectra = np.stack([np.linspace(1, 2, 16), np.cos(np.arange(16) / 3)], 1)
    clean = np.tensordot(spectra, pictures(2), 1)
    clean[FEATURE] += 4
    return clean, with_noise(clean)


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_bands_help_each_other_and_a_feature_of_one_stays(model):
    clean, noisy = spectral()
    error = dms.denoise(noisy, model=model).image.numpy() - clean
    assert error[-4:].std() < 0.2 * LEVELS[-4:].mean()
    assert (error.std((1, 2)) < LEVELS).all()
    assert abs(error[FEATURE].mean()) < 0.25 * 4


def test_each_band_has_its_own_level():
    noisy = spectral()[1]
    variances = dms.estimate_noise(noisy).variance(torch.tensor(noisy)[None])
    np.testing.assert_allclose(variances.mean((0, 2, 3)).sqrt(), LEVELS, rtol=0.2)


def test_unrelated_channels_are_left_to_the_model():
    assert dms.denoise(with_noise(pictures(16)), channel_axis=0).iterations > 0


def test_bands_keep_the_risk_and_the_gradient_that_channels_have():
    clean, noisy = spectral()
    out = dms.denoise(noisy)
    assert float(out.risk) == pytest.approx(np.square(out.image.numpy() - clean).sum(), rel=0.5)
    assert out.history[0].beta > 0
    values = torch.tensor(noisy, requires_grad=True)
    dms.denoise(values, channel_axis=0).image.square().sum().backward()
    assert values.grad.any()


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_plan_for_bands_carries_a_gradient(model):
    clean, noisy = spectral()
    dms.fit(noisy, model=model).save("plan.safetensors")
    plan = dms.Plan.load("plan.safetensors")
    values = torch.tensor(noisy, requires_grad=True)
    image = plan(values).image
    as_channels = dms.denoise(values, model=model, channel_axis=0).image
    error, usual = ((x.detach().numpy() - clean).std() for x in (image, as_channels))
    assert error < min(1.05 * usual, 0.9 * (noisy - clean).std())
    image.sum().backward()
    # An offset passes through, so on average each value passes in full.
    assert float(values.grad.mean()) == pytest.approx(1, rel=0.05)


def test_a_plan_for_bands_is_stored_adjusted_and_takes_batches():
    plan = dms.fit(noisy := spectral()[1])
    plan.save("plan.safetensors")
    batch = dms.Plan.load("plan.safetensors")(np.stack([noisy + 1, noisy]))
    assert torch.equal(batch.image[1], plan(noisy).image)
    assert plan.adjusted(lam=9).lam == 9 * plan.lam
