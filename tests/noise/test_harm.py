"""The picture is not to be removed for noise."""

import json
from dataclasses import replace

import pytest
import pywt.data
import tifffile
import torch
from torch.nn.functional import avg_pool2d

import dms_torch as dms
from dms_torch.noise.estimation import Evidence, examine
from dms_torch.pipeline import blind
from experiments import harm
from experiments.noise_kinds import blurred, make
from tests.scenes import add_noise, photograph, psnr

SHARP = avg_pool2d(torch.from_numpy(pywt.data.aero() / 255).float()[None, None], 4)


@pytest.mark.filterwarnings("ignore::dms_torch.NoiseWarning")
@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_sharp_picture_with_faint_noise_is_kept(model):
    noisy = add_noise(SHARP, 0.01)
    assert psnr(dms.denoise(noisy, model=model).image, SHARP) > psnr(noisy, SHARP) - 0.5


@pytest.mark.filterwarnings("ignore::dms_torch.NoiseWarning")
@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_fine_lattice_is_not_taken_for_noise(model):
    places = torch.arange(128.0) + 1j * torch.arange(128.0)[:, None]
    waves = [(1.46 * places * torch.tensor(1j * (0.3 + 1.047 * k)).exp()).real for k in range(3)]
    clean = (0.6 * sum(x.cos() for x in waves)).exp() / 6
    noisy = add_noise(clean, 0.02)
    assert psnr(dms.denoise(noisy, model=model).image, clean) > psnr(noisy, clean) - 0.5


def test_the_evidence_says_why():
    picture, noise = (examine(add_noise(SHARP, sigma)).evidence for sigma in (0.01, 0.1))
    assert not picture.is_noise
    assert picture.fitted > 0.02
    assert "partly picture" in str(picture)
    assert noise.low < 0.1 < 1.05 * noise.high
    assert json.loads(json.dumps(noise.to_dict()))["is_noise"] is True


def test_a_real_scan_is_kept_with_a_warning_that_says_what_to_pass(data):
    case = harm.field_case(min((data / "fields/MRI/noisy").iterdir()))
    with pytest.warns(dms.NoiseWarning, match="may be anything from .* Pass sigma"):
        assert case.gain(dms.denoise(case.noisy).image.numpy()) > -0.1


@pytest.mark.filterwarnings("ignore:The estimated risk is negative")
@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_plan_backs_off_if_it_removes_more_than_can_be_noise(monkeypatch, model):
    clean = photograph(64)
    noisy = add_noise(clean, 0.01)
    overstated = examine(noisy)._replace(
        noise=dms.NoiseModel(0.1), evidence=Evidence(0.1, 0.008, 0.01, 0.012)
    )
    monkeypatch.setattr(blind, "examine", lambda *_, **__: overstated)
    plan, unchecked = dms.fit(noisy, model=model), dms.fit(noisy, noise=overstated.noise)
    assert plan.noise.sigma < 0.03
    assert psnr(plan(noisy).image, clean) > psnr(unchecked(noisy).image, clean) + 5


def test_sharp_stars_keep_their_light_among_hot_pixels():
    points = torch.zeros(1, 128, 128)
    points[:, 8::16, 8::16] = 300
    noisy = add_noise(100 + blurred(points, 0.55), 1)
    noisy[:, 2::16, 3::16] += 40
    image = dms.denoise(noisy).image
    assert image[:, 8::16, 8::16].min() > 0.98 * noisy[:, 8::16, 8::16].min()
    assert image[:, 2::16, 3::16].max() < 104


def test_many_faint_spots_that_are_nearly_one_pixel_wide_are_no_hot_pixels():
    points = torch.zeros(1, 128, 128)
    points[:, 4::17, 4::17] = 25
    clean = 100 + blurred(points, 0.47)
    kept = dms.denoise(add_noise(clean, 1)).image[:, 4::17, 4::17] - 100
    assert kept.mean() > 0.9 * (clean.max() - 100)


@pytest.mark.filterwarnings("ignore::dms_torch.NoiseWarning")
def test_a_depth_map_has_no_hot_pixels_along_its_ragged_borders():
    clean = 100.0 * (blurred(torch.randn(1, 128, 128), 1.5) * (torch.arange(128) > 80) > 0.1)
    noisy = add_noise(clean, 0.1)
    assert (dms.denoise(noisy).image - clean).abs().max() < 1


def test_columns_of_alternating_amplifiers_are_evened_out():
    _, clean = make("striped", 128)
    noisy = add_noise(clean, 2) + 2 * torch.randn(128) + torch.tensor([4.0, -4]).tile(64)
    noise = dms.estimate_noise(noisy)
    left = (replace(noise, outliers=None).repair(noisy[None]) - clean).mean(-2).diff()
    assert left.std() < 0.25 * (noisy - clean).mean(-2).diff().std()


def test_a_thermal_cameras_stripes_are_removed(data):
    frame = tifffile.imread(min((data / "fields/Thermal/noisy").iterdir())).astype("f4")
    images = torch.from_numpy(harm.blind(frame, "D-MS")[0]), torch.from_numpy(frame)
    after, before = (x.diff().median(0).values.std() for x in images)
    assert after < 0.25 * before


def test_hot_pixels_are_repaired_among_strong_stripes():
    noisy = 500 + 5 * torch.randn(1, 1, 128, 128) + 40 * torch.randn(128, 1)
    noisy[..., 5::24, 7::24] += 400
    assert dms.estimate_noise(noisy).repair(noisy).max() < 650


def test_speckle_is_not_understated_as_white_noise(data):
    case = harm.field_case(sorted((data / "fields/OCT/noisy").iterdir())[1])
    noise = dms.estimate_noise(case.noisy)
    assert not noise.is_white
    assert noise.sigma > 0.9 * case.error(case.noisy) ** 0.5


def test_a_few_hot_pixels_are_repaired_amid_detail():
    noisy = add_noise(200 + 3000 * photograph(256), 25)
    noisy[..., 30::100, 40::100][..., 0, :] = 65535
    assert dms.estimate_noise(noisy).repair(noisy).max() < 4000
