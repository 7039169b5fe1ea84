import numpy as np
import pytest
import torch
from scipy import ndimage

import dms_torch as dms
from dms_torch.noise.estimation import examine
from experiments.noise_kinds import blurred, make, soft_cells, with_faults
from tests.scenes import add_noise, photograph

SCENE = soft_cells(256)


@pytest.mark.parametrize("sigma", [0.02, 0.1])
@pytest.mark.parametrize(
    "clean",
    [photograph(256), dms.ellipses(128).image, SCENE.expand(3, -1, -1), torch.zeros(64, 64)],
)
def test_white_noise_is_found_white(clean, sigma):
    noise = dms.estimate_noise(add_noise(clean, sigma))
    assert noise.is_white
    assert noise.sigma == pytest.approx(sigma, rel=0.06)
    assert (noise.stripes, noise.clipping, noise.outliers.common) == ((0, 0), (None, None), False)


@pytest.mark.parametrize("photons", [0.1, 2, 30, 400])
def test_the_gain_is_found(photons):
    noisy = add_noise(100 + 3 * torch.poisson(photons * SCENE / SCENE.mean()), 1)
    noise = dms.estimate_noise(noisy)
    assert noise.gain == pytest.approx(3, rel=0.1 if photons < 1 else 0.05)
    assert noise.sigma**2 == pytest.approx(9 * photons + 1, rel=0.06)
    assert noise.correlation is None


def test_the_offset_and_read_noise_are_those_of_a_dark_ground():
    noise = dms.estimate_noise(add_noise(500 + 4 * torch.poisson(60 * (SCENE - 0.4).relu()), 6))
    (curve,) = noise.curves
    assert curve.levels[0] == pytest.approx(500, abs=2)
    assert curve.variances[0] == pytest.approx(36, rel=0.15)


def test_many_small_frames_give_what_one_cannot():
    frames = 2 * torch.poisson(40 * soft_cells(24).expand(60, 1, -1, -1))
    with pytest.warns(dms.NoiseWarning, match="too few pixels"):
        assert dms.estimate_noise(frames[0]).is_white
    assert dms.estimate_noise(frames).gain == pytest.approx(2, rel=0.1)


def test_a_hump_is_followed():
    noisy, clean = make("humped", 256)
    levels = clean.quantile(torch.tensor([0.1, 0.5, 0.9])).view(1, 1, 1, 3)
    expected = 3 + 9 * torch.sin(levels * torch.pi / 255) ** 2
    torch.testing.assert_close(
        dms.estimate_noise(noisy).variance(levels).sqrt(), expected, rtol=0.2, atol=0
    )


def test_clipping_is_named_and_hides_no_noise():
    noise = dms.estimate_noise(make("clipped", 256)[0])
    assert noise.clipping == (0, 255)
    assert noise.variance(torch.full((1, 1, 1, 1), 128.0)).sqrt() == pytest.approx(15, rel=0.07)


def test_each_channel_has_its_own_level():
    noise = dms.estimate_noise(make("quiet channel")[0])
    found = noise.variance(torch.full((1, 3, 1, 1), 100.0)).sqrt().flatten()
    assert found.tolist() == pytest.approx([12, 0.6, 12], rel=0.1)
    assert not noise.is_balanced


def test_correlation_between_channels():
    between = dms.estimate_noise(make("mixed channels")[0]).correlation.between_channels
    assert between[np.triu_indices(3, 1)] == pytest.approx([81 / 117] * 3, abs=0.05)


@pytest.mark.parametrize("kind", ["registered", "enlarged", "compressed"])
def test_correlation_between_neighbours(kind):
    noisy, clean = make(kind, 256)
    noise, error = dms.estimate_noise(noisy), (noisy - clean)[0]
    across = float((error[:, 1:] * error[:, :-1]).mean() / error.var())
    assert noise.sigma == pytest.approx(float(error.std()), rel=0.12)
    assert noise.correlation.neighbours[1] == pytest.approx(across, abs=0.08)


def test_a_scan_is_correlated_along_the_rows_only():
    counts = torch.poisson(20 * SCENE)
    down, across = dms.estimate_noise(counts + 0.3 * counts.roll(1, -1)).correlation.neighbours
    assert (down, across) == pytest.approx((0, 0.3 / 1.09), abs=0.06)


def test_a_volume_has_correlation_between_its_slices():
    noise = torch.from_numpy(ndimage.uniform_filter(torch.randn(16, 96, 96).numpy(), 2))
    assert dms.estimate_noise(noise, spacing=(1, 1, 1)).correlation.axial == pytest.approx(
        0.5, abs=0.1
    )


def test_stripes_are_found_either_way_and_a_grating_is_none():
    noisy, _ = make("striped")
    assert dms.estimate_noise(noisy).stripes == pytest.approx((0, 7), rel=0.25)
    assert dms.estimate_noise(noisy.mT).stripes == pytest.approx((7, 0), rel=0.25)
    grating = 0.1 * torch.sin(2.1 * torch.arange(160.0)).expand(160, -1)
    assert examine(add_noise(grating)[None, None]).noise.stripes == (0, 0)


def test_a_mosaic_is_found_and_a_steep_ramp_is_none():
    assert dms.estimate_noise(make("mosaic")[0]).mosaic
    assert not dms.estimate_noise(add_noise(torch.arange(96.0).expand(96, -1), 0.1)).mosaic


def test_faults_do_not_sway_the_estimate():
    noisy = 100 + 3 * torch.poisson(60 * SCENE)
    sound, faulty = (dms.estimate_noise(with_faults(noisy, x, 0, 65535)) for x in (0, 0.002))
    assert faulty.gain == pytest.approx(sound.gain, rel=0.03)
    assert faulty.outliers.share == pytest.approx(0.002, rel=0.3)
    assert sound.outliers.share == 0


@pytest.mark.parametrize("scattered", [False, True])
def test_what_lies_under_a_mask_is_not_looked_at(scattered):
    measured = (
        torch.rand(256, 256) < 0.5 if scattered else (torch.arange(256) < 150).expand(256, -1)
    )
    noisy = add_noise(SCENE)
    found = {
        dms.estimate_noise(noisy.masked_fill(~measured, x), mask=measured) for x in (7, torch.nan)
    }
    assert len(found) == 1
    assert found.pop().sigma == pytest.approx(0.05, rel=0.07)


@pytest.mark.parametrize("clean", [dms.ellipses(128).image, dms.cells().image, torch.eye(64)])
def test_a_drawing_has_no_noise(clean):
    assert (
        dms.estimate_noise(clean) == dms.estimate_noise((255 * clean).round()) == dms.NoiseModel(0)
    )


def test_texture_everywhere_gets_a_warning():
    frequency = torch.hypot(torch.fft.fftfreq(96)[:, None], torch.fft.fftfreq(96)) + 0.01
    rough = torch.fft.ifft2(torch.randn(96, 96, dtype=torch.cfloat) / frequency**1.5).real
    with pytest.warns(dms.NoiseWarning, match="flat enough.*Pass sigma"):
        dms.estimate_noise(rough)


def test_a_soft_picture_with_no_background_is_not_taken_for_noise():
    blobs = blurred(torch.randn(1, 96, 96), 1.8)
    with pytest.warns(dms.NoiseWarning, match="flat enough"):
        assert dms.estimate_noise(blobs).sigma < 0.05 * blobs.std()


def test_outlines_in_every_block_are_not_taken_for_noise():
    frames = dms.ellipses(24).image + 0.03 * torch.randn(16, 1, 24, 24)
    assert examine(frames).noise.sigma == pytest.approx(0.03, rel=0.35)


def test_faults_that_touch_are_repaired_also_at_a_border():
    noisy = 500 + 25 * torch.randn(1, 1, 96, 96)
    noisy[0, 0, [0, 1, 40, 40, 41], [9, 9, 50, 51, 50]] = 65535
    assert dms.estimate_noise(noisy).repair(noisy).max() < 650


def test_noise_that_the_level_does_not_explain_gets_a_warning():
    sigma = torch.tensor([0.02, 0.08]).repeat_interleave(128)
    with pytest.warns(dms.NoiseWarning, match="stitched"):
        dms.estimate_noise(torch.linspace(0, 1, 256)[:, None] + sigma * torch.randn(256, 256))
