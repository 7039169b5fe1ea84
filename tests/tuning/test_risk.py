import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.tuning.risk import probe_generator
from tests.scenes import add_noise, noisy_scene, scene

FIXED = {"tol": 0, "max_iter": 15}


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_it_is_the_papers_formula(backend):
    noisy, sigma, size = noisy_scene(1, 2, 9, 21), 0.05, 2 * 9 * 21
    probes = torch.randn(3, 2, 9, 21, generator=probe_generator(4, noisy.device)).double()
    step, solver = 2 * sigma / size**0.3, dms.DifferentiatedSLPAM(2, 0.01)
    here, there, gain = solver(noisy), solver(noisy + step * probes), 2 * sigma**2 / step / 3
    residual = here.image - noisy
    sure = residual.square().sum() + gain * ((there.image - here.image) * probes).sum()
    moved = (there.image_jacobian - here.image_jacobian) * probes[:, None]
    sugar = (2 * here.image_jacobian * residual).sum((0, 2, 3, 4)) + gain * moved.sum((0, 2, 3, 4))
    risk = dms.stein_risk(noisy, 2, 0.01, sigma, probes=3, seed=4, backend=backend)
    assert_close((risk.sure[0], risk.sugar[0]), (sure - sigma**2 * size, sugar))


@pytest.mark.parametrize("options", [{}, {"penalty": dms.QuadraticPenalty()}])
def test_sugar_is_the_slope_of_sure(options):
    noisy, point = noisy_scene(2), torch.tensor([1.2, 0.008], dtype=torch.float64)

    def risk(point):
        return dms.stein_risk(noisy, *point, 0.05, **FIXED, **options)

    for axis, shift in enumerate(1e-7 * point.diag()):
        slope = (risk(point + shift).sure - risk(point - shift).sure) / (2 * shift[axis])
        assert_close(risk(point).sugar[:, axis], slope, rtol=1e-4, atol=1e-7)


def test_sure_estimates_the_true_error_even_with_the_seed_of_the_noise():
    clean = scene(1, 1, 64, 64).float().expand(40, -1, -1, -1)
    noisy = add_noise(clean, seed=0)
    errors = (dms.SLPAM(1, 0.01)(noisy).image - clean).square().sum((1, 2, 3))
    sure = dms.stein_risk(noisy, 1, 0.01, 0.05, seed=0).sure
    assert_close(sure.mean(), errors.mean(), rtol=0.07, atol=0)
    alone = dms.stein_risk(noisy[:1], 1, 0.01, 0.05, probes=1, seed=0).sure
    assert_close(alone[0], errors[0], rtol=0.5, atol=0)


def test_an_image_fares_as_if_alone():
    noisy = noisy_scene(3, 3)
    together = dms.stein_risk(noisy, [1, 2, 3], 0.01, [0.04, 0.05, 0.06])
    assert_close([x[2:] for x in together], list(dms.stein_risk(noisy[2:], 3, 0.01, 0.06)))


def test_backward_gives_sugar():
    point = torch.tensor([1.0, 0.01], dtype=torch.float64, requires_grad=True)
    risk = dms.stein_risk(noisy_scene(), *point, 0.05)
    risk.sure.backward()
    assert_close(point.grad, risk.sugar[0])


def test_the_grid_holds_sure_and_its_minimum():
    noisy, betas, lams = noisy_scene(2), [0.1, 2.0], [0.001, 0.01, 1.0]
    grid = dms.grid_search(noisy, 0.05, betas, lams, probes=2)
    assert_close(grid.sure[:, 0, 2], dms.stein_risk(noisy, 0.1, 1.0, 0.05, probes=2).sure)
    assert_close(grid.risk, grid.sure.amin((1, 2)))
    assert_close(grid.risk, dms.stein_risk(noisy, grid.beta, grid.lam, 0.05, probes=2).sure)


@pytest.mark.parametrize("options", [{"sigma": 0}, {"probes": 0}, {"seed": -1}, {"beta": -1}])
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        dms.stein_risk(noisy_scene(), **{"beta": 1, "lam": 0.01, "sigma": 0.05, **options})
