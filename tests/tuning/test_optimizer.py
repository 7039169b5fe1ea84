import math
from itertools import product

import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.model.differences import differences
from dms_torch.solver import backends
from dms_torch.tuning.descent import pattern_search, quasi_newton
from dms_torch.tuning.lockstep import in_lockstep
from tests.scenes import add_noise, noisy_scene, photograph, psnr


@pytest.mark.parametrize(
    ("clean", "sigma", "betas"),
    [
        (photograph(), 0.05, [0.5, 0.7, 1, 1.4, 2, 2.8]),
        (photograph(280), 0.1, [1, 1.4, 2, 2.8, 4]),
        (dms.ellipses(96).image[None], 0.1, [4, 8, 11, 16]),
    ],
    ids=["photograph", "crops", "phantom"],
)
def test_it_does_about_as_well_as_knowing_the_truth(clean, sigma, betas):
    noisy = add_noise(clean, sigma)
    tuning = dms.SugarOptimizer().tune(noisy, sigma)
    grid = product(betas, (sigma**2 * 2 ** (k / 2) for k in range(1, 8)))
    best = max(psnr(dms.SLPAM(*point)(noisy).image, clean) for point in grid)
    assert psnr(dms.SLPAM(tuning.beta, tuning.lam)(noisy).image, clean) > best - 0.3


@pytest.mark.parametrize(("sigma", "best"), [(0.01, 42.3), (0.05, 32.9), (0.1, 27.9)])
def test_the_papers_ellipse(data, sigma, best):
    picture = dms.read_image(data / "ellipse-128.pgm")
    clean = (torch.from_numpy(picture.pixels) / picture.peak).expand(4, -1, -1, -1)
    errors = (dms.denoise(add_noise(clean, sigma)).image - clean).flatten(1).norm(dim=1)
    assert 20 * (clean[0].norm() / errors).log10().mean() > best - 0.45


def test_the_papers_search_starts_and_steps_as_the_paper_says():
    noisy = noisy_scene(1, 1, 48, 48)
    tuning = dms.SugarOptimizer("paper").tune(noisy, 0.05)
    history, roughness = tuning.history[0], float(differences(noisy).square().sum())
    beta = noisy.numel() * 0.05**2 / (4 * roughness)
    start = beta, beta * roughness / (2 * noisy.numel())
    assert history[0][:2] == pytest.approx(start)
    assert history[0].sure == pytest.approx(float(dms.stein_risk(noisy, *start, 0.05).sure))
    signs = (math.copysign(0.9, slope) for slope in history[0].sugar)
    assert history[1][:2] == pytest.approx([x * (1 - s) for x, s in zip(start, signs, strict=True)])
    assert all(x.beta >= 0.0099 * start[0] and x.lam >= 0.0099 * start[1] for x in history)
    assert tuning.risk == min(x.sure for x in history) < history[0].sure / 2


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_each_image_is_tuned_as_if_alone(preset):
    noisy, sigmas = noisy_scene(3, 2, 20, 20).float(), [0.04, 0.05, 0.055]
    together = dms.SugarOptimizer(preset, steps=4).tune(noisy, sigmas)
    alone = dms.SugarOptimizer(preset, steps=4).tune(noisy[1:2], sigmas[1])
    assert together.history[1] == alone.history[0]
    assert_close([x[1:2] for x in together[:3]], list(alone[:3]), atol=0, rtol=0)


def test_images_and_probes_go_in_one_batch(monkeypatch):
    sizes, project = [], backends.project
    monkeypatch.setattr(
        backends, "project", lambda *x: sizes.append(len(x[0].noisy)) or project(*x)
    )
    dms.SugarOptimizer(probes=2).tune(noisy_scene(4).float(), 0.05)
    assert sizes[0] == 4 * 3


def test_the_torch_back_end_finds_the_same():
    noisy = add_noise(photograph(16).double())
    found = [
        dms.SugarOptimizer(probes=1, backend=x).tune(noisy, 0.05)[:3] for x in ("torch", "numba")
    ]
    assert_close(*found)


def test_a_sigma_far_too_large_gives_a_warning():
    with pytest.warns(dms.NoiseWarning, match="sigma is too large"):
        dms.SugarOptimizer().tune(noisy_scene(1, 1, 40, 40).float(), 0.15)


def test_lbfgs_respects_bounds_and_survives_nan():
    seen = []

    def bowl(x, y):
        seen.append(((x - 3) ** 2 + (y + 5) ** 2 if x < 3.5 else math.nan, x, y))
        return seen[-1][0], (2 * (x - 3), 2 * (y + 5))

    quasi_newton(bowl, (0, 0), ((-9, -1), (9, 9)), max_iter=30)
    assert min(y for *_, y in seen) >= -1
    assert min(x for x in seen if not math.isnan(x[0]))[1:] == pytest.approx((3, -1), abs=0.1)


def test_pattern_search_follows_a_diagonal_valley():
    seen = {}
    pattern_search(
        lambda x, y: seen.setdefault((x, y), 100 * abs(y - x / 2) + abs(x - 4)),
        (0, 0),
        [[(0, 1), (1, 0.5)]],
    )
    assert min(seen, key=seen.get) == (4, 2)


@pytest.mark.parametrize("culprit", ["search", "answer"])
def test_a_failure_in_lockstep_surfaces_without_hanging(culprit):
    def search(ask):
        return ask(ask(2))

    def failing(ask):
        return 1 / ask(0) if culprit == "search" else ask("text")

    with pytest.raises((ZeroDivisionError, TypeError)):
        in_lockstep([search, failing, search], lambda questions: [x**2 for x in questions])


def test_an_image_too_dim_for_the_solver_gives_a_warning():
    with pytest.warns(dms.NoiseWarning, match="Scale the image up"):
        dms.SugarOptimizer().tune(noisy_scene().float() / 100, 0.0005)
