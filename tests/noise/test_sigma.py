import io

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.functional import interpolate
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import add_noise, photograph, scene


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.2])
@pytest.mark.parametrize("clean", [photograph(256), scene(1, 3, 96, 96), scene(1, 1, 1, 20000)])
def test_it_finds_the_level(clean, sigma):
    assert float(dms.estimate_sigma(add_noise(clean, sigma))) == pytest.approx(sigma, rel=0.06)


def test_texture_fools_the_wavelets_but_not_the_patches():
    noisy = add_noise(0.2 * torch.sin(2.1 * torch.arange(128.0)).expand(1, 1, 128, 128), 0.02)
    assert dms.estimate_sigma(noisy, "wavelet") > 0.028
    assert float(dms.estimate_sigma(noisy)) == pytest.approx(0.02, rel=0.15)


def test_the_wavelet_estimate_is_the_papers():
    noisy = add_noise(scene(1, 1, 32, 32))
    a, b, c, d = torch.nn.functional.pixel_unshuffle(noisy, 2)[0]
    details = torch.stack([a + b - c - d, a - b + c - d, a - b - c + d]) / 2
    assert_close(dms.estimate_sigma(noisy, "wavelet")[0], details.abs().quantile(0.5) / 0.6745)


@pytest.mark.parametrize("size", [(12, 12), (6, 6), (2, 40), (100, 1), (24, 24)])
def test_small_images_get_a_rough_estimate(size):
    levels = dms.estimate_sigma(0.1 * torch.randn(20, 1, *size))
    assert float(levels.mean()) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("unit", [1e-30, 255.0, 1e30])
def test_units_do_not_matter(unit):
    noisy = add_noise(photograph())
    assert_close(
        dms.estimate_sigma(unit * noisy) / unit, dms.estimate_sigma(noisy), rtol=1e-3, atol=0
    )


def test_saturated_and_masked_parts_are_left_out():
    masked = add_noise(photograph(256))
    masked[..., 50:] = 0.4
    saturated = add_noise(torch.linspace(0.2, 4, 256).expand(1, 1, 256, 256)).clamp(max=1)
    assert_close(
        dms.estimate_sigma(torch.cat([masked, saturated])),
        torch.full((2,), 0.05),
        rtol=0.06,
        atol=0,
    )


@pytest.mark.parametrize("method", ["patches", "wavelet"])
@pytest.mark.parametrize("size", [(1, 1), (1, 2), (30, 30)])
def test_a_constant_has_no_noise(method, size):
    assert dms.estimate_sigma(torch.full((1, 1, *size), 0.7), method) == 0


@pytest.mark.parametrize("size", [32, 64, 128, 300])
@pytest.mark.parametrize("phantom", [dms.ellipses, dms.losange])
def test_phantoms_have_no_noise_even_when_rounded(phantom, size):
    clean = phantom(size).image[None]
    assert not dms.estimate_sigma(torch.cat([clean, (255 * clean).round()])).any()


def compressed(noisy, quality):
    file = io.BytesIO()
    Image.fromarray((255 * noisy[0, 0]).clamp(0, 255).byte().numpy()).save(
        file, "JPEG", quality=quality
    )
    return torch.from_numpy(np.array(Image.open(file))).float()[None, None]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: interpolate(x, scale_factor=2, mode="nearest"),
        lambda x: interpolate(x, scale_factor=2, mode="bilinear"),
        lambda x: interpolate(x, scale_factor=1.5, mode="bicubic"),
        lambda x: (255 * interpolate(x, scale_factor=4, mode="bicubic")).round(),
        lambda x: compressed(x, 50),
        lambda x: compressed(x, 25),
        lambda x: compressed(x, 10),
    ],
)
def test_noise_that_is_not_white_gives_a_warning(spoil):
    with pytest.warns(dms.NoiseWarning, match="not white"):
        dms.estimate_sigma(spoil(add_noise(photograph(256))))


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="wavelet"):
        dms.estimate_sigma(scene(), "median")


def test_a_short_signals_slope_is_not_noise():
    signal = add_noise(torch.arange(100.0).div(8).sin().expand(20, 1, 1, -1), 0.02)
    assert float(dms.estimate_sigma(signal).mean()) == pytest.approx(0.02, rel=0.15)
