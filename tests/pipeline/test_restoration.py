"""Blur and missing pixels, through ``denoise``, ``fit`` and the tuner."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import dms_torch as dms
from dms_torch.learning.pretrained import Pretrained
from tests.scenes import add_noise, photograph, psnr

both_models = pytest.mark.parametrize("model", ["dms", "unrolled"])
COMET = np.array([[9.0, 3, 0, 0], [0, 2, 1, 0], [0, 0, 0, 1]])
"""Of odd height and even width, and far from symmetric."""


def blurred(kernel=COMET, size=40, channel=0):
    """A part of a larger blurred photograph, so that its borders are real, and the sharp part."""
    sharp = photograph(160)[0, 0]
    whole = torch.from_numpy(ndimage.convolve(sharp.numpy(), kernel / kernel.sum()))
    part = slice(40, 40 + size), slice(70 + channel, 70 + channel + size)
    return whole[part], sharp[part]


def scattered(shape, share=0.5):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1)) < share


@both_models
def test_a_blur_that_is_far_too_wide_gets_a_warning(model):
    noisy = add_noise(torch.from_numpy(ndimage.gaussian_filter(photograph(96)[0, 0], 1)), 0.01)
    dms.fit(noisy, blur=1, model=model)
    with pytest.warns(UserWarning, match="finer detail than its blur would leave"):
        dms.fit(noisy, blur=2.5, model=model)


@both_models
def test_a_blur_is_a_convolution_centred_as_scipys(model):
    soft, sharp = blurred()
    noisy = add_noise(soft, 0.003)
    image = dms.denoise(noisy, 0.003, blur=COMET, model=model).image
    assert psnr(image, sharp) > psnr(noisy, sharp) + 12
    for shift in (0, 1), (0, -1), (1, 0), (-1, 0):
        assert psnr(image.roll(shift, (0, 1)), sharp) < psnr(image, sharp) - 8
    flipped = dms.denoise(noisy, 0.003, blur=COMET[::-1, ::-1], model="unrolled").image
    assert psnr(flipped, sharp) < psnr(noisy, sharp)


@both_models
def test_borders_do_not_ring(model):
    ramp = torch.linspace(0, 1, 32)[:, None] + torch.linspace(0, 1, 32)
    image = dms.denoise(add_noise(ramp, 0.01), 0.01, blur=1.2, model=model).image
    assert (image - ramp).abs().max() < 0.07  # wrapping around would leave about 1


@both_models
def test_each_channel_has_its_own_kernel(model):
    kernels = np.stack([COMET, COMET[::-1, ::-1]])
    pairs = [blurred(kernel, 32, channel) for channel, kernel in enumerate(kernels)]
    soft, sharp = map(torch.stack, zip(*pairs, strict=True))
    image = dms.denoise(add_noise(soft, 0.005), 0.005, blur=kernels, model=model).image
    inner = slice(2, -2)  # this blur shifts a line of pixels out of the frame
    for parts in zip(image, soft, sharp, strict=True):
        after, before, truth = (x[inner, inner] for x in parts)
        assert psnr(after, truth) > psnr(before, truth) + 8


@both_models
@pytest.mark.parametrize("correlated", [False, True])
def test_deblurring_under_real_noise(model, correlated):
    soft, sharp = blurred()
    noise = dms.NoiseModel.poisson_gaussian(0.5, 0.5, 100)
    if correlated:
        falling = np.exp(-np.add.outer(np.arange(8) ** 2, np.arange(8) ** 2) / 20)
        noise = dms.NoiseModel(10.0, correlation=dms.noise.correlation.Correlation((falling,)))
    noisy = noise.sample(100 + 1000 * soft[None, None])
    image = dms.denoise(noisy, noise=noise, blur=COMET, model=model).image
    assert psnr((image - 100) / 1000, sharp) > psnr(soft, sharp) + 6


@both_models
def test_a_blurred_image_with_no_noise_is_deblurred(model):
    soft, sharp = blurred(size=32)
    assert psnr(dms.denoise(soft, 0, blur=COMET, model=model).image, sharp) > psnr(soft, sharp) + 8


def test_the_search_gives_flat_regions_more_iterations_than_a_photograph():
    flat = ndimage.convolve(dms.cells((32, 32), 3).image[0].numpy(), COMET / COMET.sum())
    counts = [
        int(dms.denoise(add_noise(torch.as_tensor(x), 0.02), 0.02, blur=COMET).iterations)
        for x in (flat, blurred()[0])
    ]
    assert counts[0] > counts[1]


@both_models
@pytest.mark.parametrize("blur", [None, COMET])
def test_values_under_a_mask_reach_nothing(model, blur):
    soft, sharp = blurred()
    noisy, mask = add_noise(sharp if blur is None else soft, 0.02), scattered(soft.shape, 0.7)
    first, second = (
        dms.denoise(noisy.where(mask, other), blur=blur, mask=mask, model=model)
        for other in (torch.nan, 1e30)
    )
    assert first.noise == second.noise
    assert torch.equal(first.image, second.image) and torch.equal(first.edges, second.edges)
    assert psnr(first.image, sharp) > 25


def test_the_network_fills_better_than_plain_dms():
    sharp = blurred(size=64)[1]
    noisy, mask = add_noise(sharp, 0.03), scattered(sharp.shape)
    plain, network = (
        psnr(dms.denoise(noisy, 0.03, mask=mask, model=model).image, sharp)
        for model in ("dms", "unrolled")
    )
    assert network > plain + 1


def test_a_few_holes_or_one_wide_one_cost_no_splitting(monkeypatch):
    sharp = photograph(96)[0, 0]
    mask = scattered(sharp.shape, 0.995)
    mask[:, :20] = False
    monkeypatch.delattr(Pretrained, "restore")
    image = dms.denoise(add_noise(sharp, 0.03), 0.03, mask=mask, model="unrolled").image
    assert psnr(image[:, 20:], sharp[:, 20:]) > 32


@both_models
@pytest.mark.parametrize("blur", [None, COMET])
def test_a_saved_plan_restores_alike_in_any_units(model, blur):
    noisy = add_noise(blurred(size=32)[0], 0.02)
    options = {"blur": blur, "mask": scattered(noisy.shape, 0.7), "model": model}
    dms.fit(1000 * noisy + 500, 20, **options).save("plan.safetensors")
    image = dms.Plan.load("plan.safetensors")(1000 * noisy + 500).image
    expected = dms.denoise(noisy, 0.02, **options).image
    torch.testing.assert_close((image - 500) / 1000, expected, atol=1e-3, rtol=0)


@both_models
@pytest.mark.parametrize("call", [dms.denoise, dms.fit])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blur": np.ones((3, 17))}, "larger than the image"),
        ({"blur": [[1, -1]]}, "sums to zero"),
        ({"blur": [[1, np.nan]]}, "blur holds NaN"),
        ({"blur": np.ones((2, 3, 3))}, "2 kernels"),
        ({"mask": np.ones((16, 15), bool)}, "mask has shape"),
        ({"mask": np.zeros((16, 16), bool)}, "no measured pixel"),
    ],
)
def test_a_bad_blur_or_mask_is_refused(model, call, options, message):
    with pytest.raises(ValueError, match=message):
        call(torch.rand(16, 16), model=model, **options)


@both_models
@pytest.mark.parametrize("call", [dms.denoise, dms.fit])
def test_nan_without_a_mask_is_refused(model, call):
    with pytest.raises(ValueError, match=r"mask.*--fill"):
        call(torch.rand(16, 16).fill_diagonal_(torch.nan), model=model)


def test_weights_for_real_noise_take_no_blur():
    dms.UnrolledDMS.pretrained(noise="real").save("own.safetensors")
    with pytest.raises(ValueError, match="leave weights out"):
        dms.denoise(torch.rand(16, 16), 0.1, blur=1.0, model="unrolled", weights="own.safetensors")


def test_stein_risk_is_the_error_of_the_blurred_image_where_it_was_measured():
    soft = blurred(size=96)[0][None, None]
    mask = scattered(soft.shape, 0.7)
    mask[..., :3, :] = mask[..., -3:, :] = mask[..., :3] = mask[..., -3:] = False
    noisy = add_noise(soft, 0.03).where(mask, torch.nan)
    options = {"blur": COMET, "mask": mask, "tol": 0, "max_iter": 5}
    image = dms.SLPAM(2.0, 1e-3, **options)(noisy).image
    seen = ndimage.convolve(image[0, 0].numpy(), COMET / COMET.sum())
    error = (torch.from_numpy(seen) - soft)[mask].square().sum()
    risk = dms.stein_risk(noisy, 2.0, 1e-3, 0.03, probes=2, **options)
    assert float(risk.sure) == pytest.approx(float(error), rel=0.15)


@pytest.mark.parametrize("blur", [None, COMET])
def test_the_optimizer_tunes_for_the_solver_that_it_is_given(blur):
    soft, sharp = blurred(size=32)
    mask = scattered(soft.shape, 0.8)
    noisy = add_noise(sharp if blur is None else soft, 0.03).where(mask, torch.nan)[None, None]
    options = {"blur": blur, "mask": mask, "max_iter": 12}
    tuning = dms.SugarOptimizer(**options).tune(noisy, 0.03)
    tuned, *others = (
        psnr(dms.SLPAM(k * tuning.beta, k * tuning.lam, **options)(noisy).image, sharp)
        for k in (1, 1 / 8, 8)
    )
    assert tuned > max(others) and 0 < tuning.iterations[0] <= 12
