import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import dms_torch as dms
from experiments import real_noise
from experiments.noise_kinds import KINDS, make, soft_cells, with_faults
from tests.scenes import add_noise, psnr

quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_noise_is_removed(kind):
    scores = real_noise.compare(*make(kind, 128), ["D-MS"], eight_bits=False, best=False)
    assert scores["D-MS"] > max(scores["noisy"] + 3, scores["best blur"] - 2)


@pytest.mark.parametrize("kind", ["shot", "registered"])
def test_the_tuning_is_near_the_best_and_the_risk_near_the_error(kind):
    noisy, clean = make(kind, 192)
    out = dms.denoise(noisy)
    error, noise = ((x - clean).square().sum() for x in (out.image, noisy))
    assert abs(out.risk - error) < 0.07 * noise
    nearby = [out.solver.adjusted(x, y)(noisy).image for x in (0.5, 2) for y in (0.5, 2, 8)]
    assert psnr(out.image, clean) > max(psnr(image, clean) for image in nearby) - 0.3


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_the_mean_is_kept_at_two_photons(model):
    counts = torch.poisson(torch.tensor([2.0, 20.0]).repeat_interleave(80).expand(160, -1))
    dim = dms.denoise(counts, model=model).image[:, :70]
    assert float(dim.mean()) == pytest.approx(float(counts[:, :70].mean()), rel=0.01)
    assert dim.std() < 0.5


def test_dim_and_bright_contours_are_both_found():
    photons = torch.tensor([4.0, 30, 1000, 1400]).repeat_interleave(32).expand(128, -1)
    marked = dms.denoise(torch.poisson(photons)).contours[0].float().mean(0)
    assert marked[[31, 63, 95]].min() > 0.8
    assert marked.sum() < 3.6


def test_a_calibration_is_used_as_given():
    noisy, clean = make("shot", 24)
    out = dms.denoise(noisy, noise=dms.NoiseModel.poisson_gaussian(5, 2, offset=200))
    assert out.noise.gain == 5
    assert float(out.sigma) == pytest.approx(float((noisy - clean).std()), rel=0.1)
    assert psnr(out.image, clean) > psnr(noisy, clean) + 3


def test_a_quiet_channel_is_not_blurred_for_the_sake_of_the_others():
    noisy, clean = make("quiet channel", 128)
    out = dms.denoise(noisy)
    assert psnr(out.image[1], clean[1]) > psnr(noisy[1], clean[1])
    assert out.contours.shape == (1, 128, 128)


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_faults_cost_little_and_bright_spots_stay(model):
    clean = 200 + 600 * soft_cells(128)
    offsets = torch.arange(-5.0, 6).square()
    clean[0, 60:71, 60:71] += 5000 * (-(offsets + offsets[:, None]) / 2).exp()
    noisy = add_noise(clean, 25)
    faulty = with_faults(noisy, 0.002, 0, 65535)
    faulty[0, 60:71, 60:71] = noisy[0, 60:71, 60:71]
    # One plan for both, since two searches may end in different minima whatever the faults.
    plan = dms.fit(faulty, model=model)
    sound, mended = (plan(x).image for x in (noisy, faulty))
    assert plan.noise.sigma == pytest.approx(25, rel=0.03)
    assert psnr(mended, clean) > max(psnr(sound, clean) - 0.1, psnr(noisy, clean) + 5)
    assert mended[0, 65, 65] > 0.97 * clean[0, 65, 65]


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_mosaic_of_odd_size_keeps_its_colours(model):
    noisy, clean = (x[:, :95, :93] for x in make("mosaic", 96))
    out = dms.denoise(noisy, model=model)
    assert psnr(out.image, clean) > psnr(noisy, clean) + 4
    assert (out.edges.shape, out.contours.shape) == ((2, 1, 95, 93), (1, 95, 93))


def test_a_sigma_of_zero_changes_nothing():
    clean = dms.ellipses(40).image[None]
    assert torch.equal(dms.denoise(clean, dms.estimate_sigma(clean)).image, clean)


@quick
@given(st.sampled_from(["shot", "registered", "striped"]), st.floats(-25, 25), st.floats(-300, 300))
def test_denoising_commutes_with_scale_and_offset(kind, exponent, offset):
    noisy, unit = make(kind, 64)[0], 10**exponent
    expected, out = dms.denoise(noisy), dms.denoise(unit * (noisy + offset))
    assert (out.image / unit - offset - expected.image).std() < 0.02 * expected.sigma


@quick
@given(
    st.lists(
        st.sampled_from(["shot", "mosaic", "enlarged", "faulty pixels"]), min_size=2, max_size=3
    )
)
@pytest.mark.filterwarnings("ignore::dms_torch.NoiseWarning")
def test_no_batch_neighbour_changes_a_result(kinds):
    batch = torch.stack([make(kind, 64, seed)[0] for seed, kind in enumerate(kinds)])
    assert_close(dms.denoise(batch).image[-1], dms.denoise(batch[-1]).image, atol=0, rtol=0)


@pytest.mark.parametrize(("name", "least"), [("W2S", 10), ("SIDD", 6)])
def test_real_files(data, name, least):
    noisy, clean = next(real_noise.real_pairs(data / "real" / name, 1))
    assert psnr(dms.denoise(noisy).image, clean) > psnr(noisy, clean) + least
