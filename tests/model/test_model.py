import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.model.differences import contours_of, differences, differences_adjoint
from dms_torch.model.energy import Problem, energy
from dms_torch.model.lattice import PLANE


@pytest.mark.parametrize("size", [(1, 1), (1, 9), (8, 1), (7, 12)])
def test_the_adjoint_is_the_adjoint(size):
    image, field = torch.randn(2, 3, *size).double(), torch.randn(2, 2, 3, *size).double()
    assert_close((differences(image) * field).sum(), (image * differences_adjoint(field)).sum())


def test_differences_are_halved_and_point_down_then_right():
    down, right = differences(torch.tensor([[[0.0, 2.0], [6.0, 12.0]]]))
    assert down.tolist() == [[[3, 5], [0, 0]]]
    assert right.tolist() == [[[1, 0], [3, 0]]]


def test_a_checkerboard_nearly_attains_the_norm():
    board = (-1.0) ** (torch.arange(100)[:, None] + torch.arange(100))[None]
    assert (
        0.98 * PLANE.norm_squared
        < differences(board).square().sum() / board.numel()
        <= PLANE.norm_squared
    )


def test_the_energy_of_two_pixels_by_hand():
    noisy, image = torch.tensor([[[[0.0, 1.0]]]]), torch.tensor([[[[0.2, 1.0]]]])
    edges = torch.tensor([[0.0, 1.0], [0.5, 0.0]]).view(1, 2, 1, 1, 2)
    beta, lam = torch.full((1, 1, 1, 1), 3.0), torch.full((1, 1, 1, 1), 0.1)
    value = energy(Problem(noisy, beta, lam, dms.L1Penalty(), True), image, edges)
    assert float(value) == pytest.approx(0.02 + 3 * (0.5 * 0.4) ** 2 + 0.1 * 1.5)


def test_edges_outside_the_image_mark_no_contour():
    assert contours_of(torch.ones(2, 1, 2, 2)).tolist() == [[[True, True], [True, False]]]


@pytest.mark.parametrize("penalty", [dms.L1Penalty(), dms.QuadraticPenalty()])
def test_a_prox_minimises_its_objective_and_has_its_derivatives(penalty):
    center, weight = (x.requires_grad_() for x in torch.rand(2, 50).double())
    candidates = torch.linspace(-1, 1, 4001).double()[:, None]
    costs = (candidates - center).square() / 2 + weight * penalty.value(candidates)
    prox = penalty.prox(center, weight)
    assert_close(prox, candidates[costs.argmin(0), 0], atol=1e-3, rtol=0)
    assert_close(
        penalty.prox_derivatives(center, weight), torch.autograd.grad(prox.sum(), (center, weight))
    )
