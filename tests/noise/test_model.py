import json

import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.curve import Curve
from experiments.noise_kinds import KINDS, make

SHOT = dms.NoiseModel.poisson_gaussian(gain=2, read_sigma=3, offset=100)
HUMP = dms.NoiseModel(5, curves=[Curve((0, 100, 250), (9, 100, 16))])


def test_a_calibration_has_its_variance():
    levels = torch.tensor([90.0, 100, 150]).view(1, 1, 1, 3)
    assert_close(SHOT.variance(levels).flatten(), torch.tensor([9.0, 9, 109]))
    assert SHOT.gain == 2


@pytest.mark.parametrize("noise", [SHOT, HUMP, dms.NoiseModel(2)])
def test_stabilising_evens_the_noise_out_and_can_be_undone(noise):
    clean = (
        torch.tensor([180.0, 210, 900], dtype=torch.float64).view(3, 1, 1, 1).expand(3, 1, 99, 99)
    )
    noisy = noise.sample(clean)
    even = noise.stabilise(noisy)
    assert even.std((1, 2, 3)).tolist() == pytest.approx([noise.sigma] * 3, rel=0.1)
    assert_close(noise.restore(even), noisy)


def test_restoring_keeps_the_mean_that_the_algebraic_inverse_loses():
    noise, counts = (
        dms.NoiseModel.poisson_gaussian(1),
        torch.poisson(torch.full((1, 1, 200, 200), 2.0)),
    )
    smooth = noise.stabilise(counts).mean().expand_as(counts)
    assert noise.restore(smooth).mean() < 0.97 * counts.mean()
    assert float(noise.restore(smooth, counts).mean()) == pytest.approx(
        float(counts.mean()), rel=2e-3
    )


def test_samples_are_like_the_image_that_the_model_came_from():
    noisy, clean = make("registered", 256)
    found = dms.estimate_noise(noisy)
    again = dms.estimate_noise(found.sample(clean[None], torch.Generator().manual_seed(1)))
    assert again.sigma == pytest.approx(found.sigma, rel=0.08)
    assert again.correlation.neighbours == pytest.approx(found.correlation.neighbours, abs=0.07)


def test_samples_have_the_channels_correlation_and_their_copies():
    correlation = Correlation(mixing=[[1, 0], [3, 4]])
    noise = dms.NoiseModel(1, sources=(0, 1, 1, None), correlation=correlation)
    first, second, copy, constant = noise.sample(torch.zeros(1, 4, 100, 100))[0]
    assert float((first * second).mean()) == pytest.approx(0.6, abs=0.03)
    assert torch.equal(second, copy) and not constant.any()


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("shot", "Shot noise with a gain of"),
        ("humped", "with the level"),
        ("faulty pixels", "hot or dead"),
        ("quiet channel", "by channel"),
        ("mixed channels", "channels correlated"),
        ("registered", "neighbours correlated"),
        ("striped", "striped columns"),
        ("mosaic", "mosaic"),
    ],
)
def test_a_model_says_what_it_is_and_survives_json(kind, words):
    assert kind in KINDS
    noise = dms.estimate_noise(make(kind)[0])
    assert words in str(noise) and "\n" not in str(noise)
    assert dms.NoiseModel.from_dict(json.loads(json.dumps(noise.to_dict()))) == noise


@pytest.mark.parametrize(
    ("make_it", "cause"),
    [
        (lambda: dms.NoiseModel.poisson_gaussian(-1), "gain must be positive"),
        (lambda: dms.NoiseModel.poisson_gaussian(1, float("nan")), "read_sigma"),
        (lambda: dms.NoiseModel.poisson_gaussian(0), "no noise"),
        (lambda: dms.NoiseModel.poisson_gaussian(1, offset=float("inf")), "finite"),
        (lambda: dms.NoiseModel.poisson_gaussian([1, 2], [1, 2, 3]), "different numbers"),
        (lambda: dms.NoiseModel(-1), "not negative"),
        (lambda: Curve((2, 1), (1, 1)), "rise"),
        (lambda: Correlation([[1, 2]]), "8×8"),
        (lambda: Correlation(mixing=[[1, 2]]), "square"),
        (
            lambda: dms.denoise(torch.rand(3, 9, 9), noise=dms.NoiseModel.poisson_gaussian([1, 2])),
            "for 2 channels, but the image has 3",
        ),
        (lambda: dms.denoise(torch.rand(9, 9), 0.1, noise=SHOT), "Pass one of them"),
        (lambda: dms.denoise(torch.rand(9, 9), noise="pink"), "NoiseModel"),
        (lambda: dms.denoise(torch.rand(9, 9), noise=SHOT, preset="paper"), "white noise only"),
    ],
)
def test_an_impossible_model_is_refused(make_it, cause):
    with pytest.raises(ValueError, match=cause):
        make_it()


def test_a_stored_model_has_a_version_and_an_unmarked_one_is_the_first():
    stored = HUMP.to_dict()
    assert stored.pop("version") == 2
    assert dms.NoiseModel.from_dict(stored) == HUMP
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        dms.NoiseModel.from_dict(stored | {"version": 99})
