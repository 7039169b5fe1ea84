import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import noisy_scene

BACKENDS = ["torch", "numba"]


class ElasticPenalty(dms.EdgePenalty):
    """A user's own: |e| + e²/2."""

    def value(self, edges):
        return edges.abs() + edges.square() / 2

    def prox(self, center, weight):
        return (center - weight).relu() / (1 + weight)

    def prox_derivatives(self, center, weight):
        active = center > weight
        return active / (1 + weight), -(active * (1 + center)) / (1 + weight) ** 2


METHODS = [
    {"backend": "torch"},
    {"backend": "numba"},
    {"penalty": dms.QuadraticPenalty()},
    {"penalty": ElasticPenalty()},
]


@pytest.mark.parametrize("backend", BACKENDS)
def test_it_reproduces_the_authors_solver(data, backend):
    files = sorted((data / "slpam_vectors").glob("*.npz"))
    assert files
    for vector in map(np.load, files):
        options = {"shared_edges": bool(vector["shared_edges"]), "backend": backend}
        solver = dms.SLPAM(vector["beta"].item(), vector["lam"].item(), **options)
        out = solver(torch.from_numpy(vector["noisy"])[None])
        assert out.iterations.item() == vector["iterations"].item()
        assert out.energy.item() == pytest.approx(vector["energy"].ravel()[-1], abs=1e-9)
        np.testing.assert_allclose(out.image[0], vector["image"], atol=1e-9, rtol=0)
        np.testing.assert_allclose(out.edges[0], vector["edges"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("options", METHODS)
def test_the_energy_never_rises(options):
    noisy = noisy_scene(2, 3, 12, 13)
    runs = [dms.SLPAM([0.5, 9], 0.02, tol=0, max_iter=n, **options)(noisy) for n in range(1, 25)]
    changes = torch.stack([run.energy for run in runs]).diff(dim=0)
    assert changes.max() <= 1e-12
    assert changes.sum(0).max() < -0.01


@pytest.mark.parametrize("shared_edges", [True, False])
@pytest.mark.parametrize("options", METHODS)
def test_the_jacobians_equal_forward_mode(options, shared_edges):
    noisy, point = noisy_scene(2, 3, 11, 14), torch.tensor([[1.5, 6], [0.01, 0.03]]).double()
    options = {**options, "tol": 0, "max_iter": 25, "shared_edges": shared_edges}
    out = dms.DifferentiatedSLPAM(*point, **options)(noisy)

    def solve(point):
        return dms.SLPAM(*point, **{**options, "backend": "torch"})(noisy)[:2]

    for axis, direction in enumerate(torch.eye(2).double()):
        _, tangents = torch.func.jvp(solve, (point,), (direction[:, None].repeat(1, 2),))
        jacobians = out.image_jacobian[:, axis], out.edges_jacobian[:, axis]
        assert_close(jacobians, tangents, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_image_stops_on_its_own_as_if_alone(backend):
    noisy, betas = noisy_scene(3, 2, 15, 17), [0.3, 2.0, 8.0]
    together = dms.DifferentiatedSLPAM(betas, 0.01, backend=backend)(noisy)
    assert len(together.iterations.unique()) == 3
    for index, beta in enumerate(betas):
        alone = dms.DifferentiatedSLPAM(beta, 0.01, backend=backend)(noisy[[index]])
        assert_close([x[[index]] for x in together], list(alone), atol=1e-12, rtol=1e-12)


@pytest.mark.parametrize("backend", BACKENDS)
def test_flips_and_transposition_commute_with_the_solver(backend):
    noisy, solver = noisy_scene(1, 2, 13, 18), dms.SLPAM(3.0, 0.01, backend=backend)
    out, transposed = solver(noisy), solver(noisy.mT)
    assert_close((transposed.image.mT, transposed.edges.mT.flip(1)), out[:2])
    for axis in (-1, -2):
        assert_close(solver(noisy.flip(axis)).image.flip(axis), out.image)


@pytest.mark.parametrize("backend", BACKENDS)
def test_reaching_the_cap_is_reported(backend):
    out = dms.SLPAM([0.1, 50], 0.01, max_iter=40, backend=backend)(noisy_scene(2))
    assert out.converged.tolist() == [True, False]
    assert out.iterations[1] == 40 > out.iterations[0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(("shared_edges", "fields"), [(True, 1), (False, 3)])
def test_shapes_and_dtype(dtype, shared_edges, fields):
    noisy = noisy_scene(2, 3, 5, 7).to(dtype)
    before = noisy.clone()
    out = dms.DifferentiatedSLPAM(1, 0.01, shared_edges=shared_edges)(noisy)
    assert out.edges.shape == (2, 2, fields, 5, 7)
    assert out.contours.shape == (2, fields, 5, 7)
    assert out.image_jacobian.shape == (2, 2, 3, 5, 7)
    assert out.edges_jacobian.shape == (2, 2, 2, fields, 5, 7)
    assert out.image.dtype == out.edges.dtype == out.image_jacobian.dtype == dtype
    assert torch.equal(noisy, before)


@pytest.mark.parametrize(
    ("noisy", "error", "cause"),
    [
        (np.zeros((1, 1, 4, 4)), TypeError, "not a tensor"),
        (torch.zeros(1, 1, 4, 4, dtype=torch.uint8), TypeError, "floating-point"),
        (torch.zeros(4, 4), ValueError, r"\(B, C, H, W\)"),
        (torch.zeros(1, 1, 0, 4), ValueError, "empty"),
        (torch.tensor([[[[0, torch.nan]]]]), ValueError, "NaN"),
        (torch.tensor([[[[0, -torch.inf]]]]), ValueError, "infinity"),
        (torch.tensor([[[[0, 1e30]]]]), ValueError, "overflowed"),
    ],
)
def test_bad_images_are_refused(noisy, error, cause):
    with pytest.raises(error, match=cause):
        dms.SLPAM(1, 0.01)(noisy)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"beta": 0}, ValueError, "beta must be positive"),
        ({"beta": [1, -1]}, ValueError, "beta must be positive"),
        ({"lam": float("nan")}, ValueError, "lam must be positive"),
        ({"lam": float("inf")}, ValueError, "finite"),
        ({"lam": "0.1"}, TypeError, "lam"),
        ({"beta": [1, 2, 3]}, ValueError, "one for each image"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"penalty": "l1"}, TypeError, "L1Penalty"),
        ({"backend": "fast"}, ValueError, "numba"),
        ({"backend": "numba", "penalty": dms.QuadraticPenalty()}, ValueError, "only L1Penalty"),
    ],
)
def test_bad_settings_are_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        dms.SLPAM(**{"beta": 1, "lam": 0.01, **options})(noisy_scene(2))
