"""Volumes, through ``denoise``, ``fit`` and the tuner."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import dms_torch as dms
from dms_torch.noise.correlation import Correlation
from experiments.beads import lens
from tests.scenes import add_noise, photograph, psnr

both_models = pytest.mark.parametrize("model", ["dms", "unrolled"])
EVEN = 1, 1, 1


def slice_by_slice(noisy, sigma, model):
    """Of ``(1, Z, Y, X)``, with one tuning."""
    slices = noisy.transpose(0, 1)
    return dms.fit(slices, sigma, model=model)(slices).image.transpose(0, 1)


@both_models
def test_a_volume_is_cleaner_than_its_slices_and_has_surfaces(model):
    clean, surfaces = dms.cells((20, 24, 28), 5)
    noisy = add_noise(clean, 0.05)
    out = dms.denoise(noisy, spacing=EVEN, model=model)
    assert psnr(out.image, clean) > psnr(slice_by_slice(noisy, 0.05, model), clean) + 1
    assert out.edges.shape == (3, 1, 20, 24, 28)
    assert (out.contours & surfaces).sum() > 0.8 * (out.contours | surfaces).sum()


@both_models
@pytest.mark.parametrize("axis", range(3))
def test_the_edges_directions_are_in_the_order_of_the_axes(model, axis):
    step = (torch.arange(12) >= 6).float().expand(12, 12, 12).movedim(2, axis)
    edges = dms.denoise(add_noise(step, 0.02), 0.02, spacing=EVEN, model=model).edges[:, 0]
    across = edges.select(axis + 1, 5)[:, :-1, :-1].mean((1, 2))
    assert (across > 0.5).tolist() == [k == axis for k in range(3)]


@pytest.mark.parametrize(("apart", "gain"), [(1, 0.5), (8, -0.1)])
def test_five_slices_are_no_worse_for_being_a_volume(apart, gain):
    clean = dms.cells((5 * apart, 40, 40), 6).image[:, ::apart]
    noisy = add_noise(clean, 0.08)
    image = dms.denoise(noisy, 0.08, spacing=(apart, 1, 1), model="unrolled").image
    assert psnr(image, clean) > psnr(slice_by_slice(noisy, 0.08, "unrolled"), clean) + gain


def unrelated_slices():
    clean = photograph(96)[0].unfold(1, 32, 32).unfold(2, 32, 32).reshape(1, 9, 32, 32)
    return clean, add_noise(clean, 0.05), dms.NoiseModel(0.05)


def few_photons():
    clean = 0.3 * dms.cells((16, 32, 32), 4).image
    return clean, torch.poisson(clean), dms.NoiseModel.poisson_gaussian(1)


@pytest.mark.parametrize("stack", [unrelated_slices, few_photons])
def test_a_stack_is_not_behind_its_slices_and_its_plan_keeps_the_passes(stack):
    clean, noisy, noise = stack()
    dms.fit(noisy, noise=noise, spacing=EVEN, model="unrolled").save("plan")
    slices = noisy.transpose(0, 1)
    alone = dms.fit(slices, noise=noise, model="unrolled")(slices).image.transpose(0, 1)
    assert psnr(dms.Plan.load("plan")(noisy).image, clean) > psnr(alone, clean) - 0.1


def test_a_plan_that_was_stored_without_its_passes_runs():
    clean, noisy, noise = few_photons()
    plan = dms.fit(noisy, noise=noise, spacing=EVEN, model="unrolled")
    del plan.routes, plan.deviations
    assert psnr(plan(noisy).image, clean) > psnr(noisy, clean) + 6


def test_one_slice_is_an_image():
    noisy = add_noise(dms.cells((32, 32)).image)
    volume = dms.denoise(noisy, 0.05, spacing=EVEN, model="unrolled").image
    torch.testing.assert_close(volume, dms.denoise(noisy, 0.05, model="unrolled").image)


@pytest.mark.parametrize("correlated", [False, True])
def test_the_network_on_a_volume_with_real_noise(correlated):
    clean = 10 * dms.cells((12, 32, 32), 4).image[None]
    noise, noisy = dms.NoiseModel.poisson_gaussian(1), torch.poisson(clean)
    if correlated:
        falling = np.exp(-np.add.outer(np.arange(8) ** 2, np.arange(8) ** 2) / 30)
        noise = dms.NoiseModel(1.0, correlation=Correlation((falling,)))
        noisy = noise.sample(clean)
    image = dms.denoise(noisy, noise=noise, spacing=EVEN, model="unrolled").image
    assert psnr(image, clean) > psnr(noisy, clean) + 6
    assert float(image.mean()) == pytest.approx(float(noisy.mean()), rel=0.01)


@both_models
def test_a_blurred_volume_with_holes_through_a_saved_plan(model):
    clean = dms.cells((8, 14, 14), 3).image[0]
    kernel = np.zeros((3, 1, 2))
    kernel[0, 0, 0], kernel[1, 0, 1] = 0.7, 0.3
    soft = torch.from_numpy(ndimage.convolve(clean.numpy(), kernel))
    mask = torch.rand(clean.shape) < 0.9
    noisy = add_noise(soft, 0.02).where(mask, torch.nan)
    dms.fit(noisy, 0.02, blur=kernel, mask=mask, spacing=EVEN, model=model).save("plan")
    image = dms.Plan.load("plan")(noisy).image
    assert psnr(image[1:], clean[1:]) > psnr(soft[1:], clean[1:]) + 3


def test_the_network_undoes_a_blur_as_deep_as_the_stack():
    clean, kernel = dms.cells((12, 24, 24), 4).image[0], lens((11, 15, 15), (0, 0, 0))
    padded = np.pad(clean, [(side // 2, side // 2) for side in kernel.shape], "edge")
    soft = torch.from_numpy(signal.fftconvolve(padded, kernel / kernel.sum(), "valid")).float()
    out = dms.denoise(add_noise(soft, 0.01), 0.01, blur=kernel, spacing=EVEN, model="unrolled")
    assert psnr(out.image, clean) > psnr(soft, clean) + 2


def test_the_network_fills_a_colour_volume():
    clean = dms.cells((8, 20, 20), 3).image * torch.tensor([1, 0.8, 0.6]).view(3, 1, 1, 1)
    mask = torch.rand(clean.shape[1:]) < 0.6
    noisy = add_noise(clean, 0.03).where(mask, torch.nan)
    image = dms.denoise(noisy, 0.03, mask=mask, spacing=EVEN, model="unrolled").image
    assert psnr(image, clean) > 26


@both_models
@pytest.mark.parametrize("axis", [0, 2])
def test_the_halo_is_true(model, axis):
    noisy = add_noise(dms.cells((12, 12, 96), 6).image[0]).movedim(2, axis)
    plan = dms.fit(noisy, 0.05, spacing=EVEN, model=model)
    part = plan(noisy.narrow(axis, 0, 16 + plan.halo)).image.narrow(axis, 0, 16)
    assert 16 + plan.halo < 96
    assert (part - plan(noisy).image.narrow(axis, 0, 16)).std() < 0.01 * 0.05


def test_the_risk_and_the_optimizer_take_a_spacing():
    clean = dms.cells((32, 32, 32), 3).image[None, :, ::2]
    noisy, options = add_noise(clean, 0.05), {"spacing": (2, 1, 1), "tol": 0, "max_iter": 10}

    def error(beta, lam):
        return float((dms.SLPAM(beta, lam, **options)(noisy).image - clean).square().sum())

    risk = dms.stein_risk(noisy, 1.0, 0.01, 0.05, probes=2, **options).sure
    assert float(risk) == pytest.approx(error(1.0, 0.01), rel=0.15)
    assert error(*dms.SugarOptimizer(**options).tune(noisy, 0.05)[:2]) < error(1.0, 0.01) / 1.5
