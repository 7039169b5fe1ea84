"""The search behind ``denoise``: what it scores is what runs, and no image makes it work long."""

from pathlib import Path

import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.pipeline import tuned_solver
from dms_torch.solver import backends
from dms_torch.solver.accelerated import AcceleratedSolve
from dms_torch.solver.modules import SolverOptions
from dms_torch.tuning import blur_search
from dms_torch.tuning.batching import Oracle
from tests.scenes import add_noise, photograph, psnr


def blurred(clean, sigma=0.01):
    return add_noise(torch.from_numpy(ndimage.gaussian_filter(clean[0].numpy(), 1.2))[None], sigma)


@pytest.fixture
def updates(monkeypatch):
    """How many values each query of a search takes through an iteration."""
    counts, answer = [], Oracle.__call__

    def counting(self, queries):
        counts.extend(x.iterations * x.trials.inputs.numel() for x in queries)
        return answer(self, queries)

    monkeypatch.setattr(Oracle, "__call__", counting)
    return counts


@pytest.mark.parametrize("seed", range(3))
def test_the_returned_solve_is_the_one_that_sure_scored(monkeypatch, seed):
    scored, sums_of = [], backends.sums_of

    def recording(problem, state, *rest):
        scored.append((state.image - problem.noisy)[0])
        return sums_of(problem, state, *rest)

    monkeypatch.setattr(backends, "sums_of", recording)
    clean = dms.losange((80, 96)).image
    out = dms.denoise(noisy := add_noise(clean, 0.08, seed))
    change = (out.image - noisy) / out.solver.scale.float()
    assert sum((x - change).abs().max() < 1e-5 for x in scored) == 1
    assert psnr(out.image, clean) > 37


def test_so_it_is_under_a_blur(monkeypatch):
    scored, risk = {}, blur_search.DeblurredRisk._of

    def recording(self, values):
        scored[sure := risk(self, values)] = self.blur.crop(values)[0].clone()
        return sure

    monkeypatch.setattr(blur_search.DeblurredRisk, "_of", recording)
    out = dms.denoise(blurred(photograph(64)[0]), 0.01, blur=1.2)
    scale = float(out.solver.scale)
    (seen,) = (x for k, x in scored.items() if k * scale**2 == pytest.approx(float(out.risk)))
    # The solver sees the image less a constant, and beyond the borders too.
    gap = (blurred(out.image, 0) - scale * seen)[:, 6:-6, 6:-6]
    assert gap.std() < 1e-5


@pytest.mark.parametrize(
    ("clean", "sigma", "least"),
    [
        (dms.cells((256, 256), 10).image, 0.02, 56),
        (dms.ellipses(256).image, 0.05, 43),
        (dms.cells((128, 128)).image, 0.002, 66),
        (torch.full((1, 256, 256), 0.5), 0.05, 51),
    ],
)
def test_a_smooth_image_takes_a_bounded_search(updates, clean, sigma, least):
    out = dms.denoise(add_noise(clean, sigma), sigma)
    assert psnr(out.image, clean) > least
    assert out.iterations <= 160 and sum(updates) < 100e6


def test_a_batch_is_solved_together_and_each_image_as_if_alone(monkeypatch):
    noisy = torch.cat([add_noise(photograph(48), x, seed=1) for x in (0.02, 0.1, 0.3, 0)])
    noisy[3] = 0.5
    alone = [dms.denoise(x) for x in noisy]
    out, sizes, iterate = dms.denoise(noisy), [], backends.iterate
    assert len(set(out.iterations.tolist())) == 4
    for name in ("image", "edges", "iterations", "converged"):
        assert torch.equal(getattr(out, name), torch.stack([getattr(x, name) for x in alone]))
    monkeypatch.setattr(
        backends, "iterate", lambda x, *y: sizes.append(len(x[0])) or iterate(x, *y)
    )
    out.solver(noisy)
    assert sizes == [3]


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 3, 12, 14), {}),
        ((1, 2, 12, 14), {"shared_edges": False, "mask": torch.arange(168).view(12, 14) % 5 > 0}),
        ((1, 1, 6, 8, 9), {"spacing": (2, 1, 1)}),
    ],
)
def test_momentum_leaves_the_iteration_as_it_is_until_it_sets_in(shape, options):
    noisy = torch.rand(shape, dtype=torch.float64)
    options = {"blur": 0.6, "tol": 0, "max_iter": 2, **options}
    solve = AcceleratedSolve(
        SolverOptions(**options).problem(noisy, *noisy.new_tensor([0.3, 1e-4]))
    )
    solve.advance_to(2)
    (image, edges, *_), energy, *_ = solve.result().cropped(solve.problem)
    assert_close((image, edges, energy), dms.SLPAM(0.3, 1e-4, **options)(noisy)[:3])


def test_momentum_gets_further_than_twice_as_many_plain_iterations():
    noisy = blurred(dms.cells((48, 48), 4).image)[None]
    solve = AcceleratedSolve(SolverOptions(blur=1.2).problem(noisy, *torch.tensor([0.5, 1e-4])))
    solve.advance_to(32)
    assert solve.result().energy < dms.SLPAM(0.5, 1e-4, blur=1.2, tol=0, max_iter=64)(noisy).energy


def test_a_long_solve_with_momentum_keeps_opposite_borders_apart(monkeypatch):
    noisy = add_noise(dms.cells((24, 240)).image)
    plan = dms.fit(noisy[..., :48], 0.05, blur=1.2)
    plan.beta.fill_(4.5)
    plan.lam.fill_(2.5e-4 * float(plan.scale) ** 2)
    plan.iterations = (64,)

    def leak():
        whole, part = (plan(x).image[..., 0] for x in (noisy, noisy[..., :170]))
        return (whole - part).square().mean().sqrt() / 0.05

    wide = leak()
    monkeypatch.setattr(tuned_solver, "gap_for", lambda count: 16)
    assert wide < 0.015 < leak()


def test_a_plan_with_momentum_passes_gradients():
    noisy = blurred(photograph(16)[0]).double()
    plan = dms.fit(noisy, 0.01, blur=0.8)
    assert torch.autograd.gradcheck(lambda x: plan(x).image, noisy.requires_grad_(), fast_mode=True)


def test_a_released_plan_for_a_blur_gives_its_old_result():
    folder = Path(__file__).with_name("released")
    noisy, expected = torch.load(folder / "blur.pt")
    assert_close(dms.Plan.load(folder / "blur.safetensors")(noisy).image, expected)
