import pytest
import torch

import dms_torch as dms
from dms_torch.solver.modules import SolverOptions
from dms_torch.tuning.batching import Oracle
from dms_torch.tuning.objective import Query
from dms_torch.tuning.risk import make_trials
from dms_torch.tuning.spikes import spike_noise

SIGMA = 0.05


@pytest.fixture
def noise():
    return SIGMA * torch.randn(1, 1, 128, 128)


def test_spikes_are_the_largest_noise_and_not_contours(noise):
    noisy = dms.losange(128).image + noise
    found = spike_noise(noisy, SIGMA)
    spikes = found != 0
    assert 40 < spikes.sum() < 90
    assert noise[spikes].abs().min() > 1.5 * SIGMA
    assert (found - noise)[spikes].std() < 0.5 * SIGMA


def test_stars_are_not_spikes(noise):
    stars = torch.zeros_like(noise, dtype=torch.bool)
    stars[..., 8::16, 8::16] = True
    found = spike_noise(noise.masked_fill(stars, 5 * SIGMA), SIGMA)
    assert found[stars].count_nonzero() <= 2


def test_pixels_that_do_not_count_and_single_rows_have_none(noise):
    left = (torch.arange(128) < 64).expand_as(noise)
    found = spike_noise(noise, SIGMA, left)
    assert found[left].any() and not found[~left].any()
    assert not spike_noise(noise[..., :1, :], SIGMA).any()


def test_with_all_noise_known_the_estimate_follows_the_true_error(noise):
    clean = dms.losange(128).image[None]
    noisy, sigma = clean + noise, torch.tensor([SIGMA], dtype=torch.float64)
    trials = make_trials(noisy, sigma, torch.ones(1, 1, 1, 128, 128), 0.4 * sigma, known=noise)
    for lam in (0.003, 0.03):
        ((risk,),) = Oracle(SolverOptions(), noisy.device)([Query(trials, 8.0, lam, 40, "sure")])
        error = (dms.SLPAM(8.0, lam, tol=0, max_iter=40)(noisy).image - clean).square().sum()
        surplus = noise.square().sum() - noise.numel() * SIGMA**2
        assert risk == pytest.approx((error + surplus).item(), rel=1e-3)
