"""Masks, blurs and volumes, in plain torch."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.model.blur import Blur, as_kernel
from dms_torch.model.mask import fill
from dms_torch.solver import backends
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import SolverOptions
from tests.scenes import add_noise, noisy_scene, photograph, psnr, scene
from tests.solver.cases import CASES, case


@pytest.mark.parametrize("name", CASES)
def test_the_energy_never_rises(name):
    noisy, options = case(name)
    solvers = [dms.SLPAM([0.05, 9], 0.002, tol=0, max_iter=n, **options) for n in range(1, 10)]
    changes = torch.stack([solver(noisy).energy for solver in solvers]).diff(dim=0)
    assert changes.max() <= 1e-12
    assert changes.sum(0).max() < -1e-4


@pytest.mark.parametrize("name", CASES)
def test_the_jacobians_equal_forward_mode(name):
    noisy, options = case(name)
    point = torch.tensor([[0.3, 4], [0.002, 0.03]]).double()
    options = {**options, "tol": 0, "max_iter": 6, "backend": "torch"}
    out = dms.DifferentiatedSLPAM(*point, **options)(noisy)
    for axis, direction in enumerate(torch.eye(2).double()):
        _, tangents = torch.func.jvp(
            lambda x: dms.SLPAM(*x, **options)(noisy)[:2],
            (point,),
            (direction[:, None].repeat(1, 2),),
        )
        assert tangents[0].abs().max() > 1e-3
        assert_close((out.image_jacobian[:, axis], out.edges_jacobian[:, axis]), tangents)


@pytest.mark.parametrize("name", [name for name in CASES if "mask" in name])
def test_values_under_the_mask_reach_nothing(name):
    noisy, options = case(name)
    solver = dms.SLPAM(1, 0.01, max_iter=5, **options)
    spoilt = noisy.masked_fill(~options["mask"], torch.nan).requires_grad_()
    out = solver(spoilt)
    assert_close(out, solver(noisy), atol=0, rtol=0)
    out.image.square().sum().backward()
    assert torch.equal(spoilt.grad != 0, options["mask"].expand_as(noisy))


def test_a_full_mask_and_equal_steps_change_nothing():
    noisy = noisy_scene(2, 2)
    solver = dms.SLPAM(2, 0.01, spacing=(0.3, 0.3))
    assert_close(solver(noisy, mask=np.ones((24, 24))), dms.SLPAM(2, 0.01)(noisy))


def test_a_first_guess_stays_between_the_measured_values_even_in_a_large_hole():
    values, mask = 1 + torch.rand(1, 2, 37, 50), torch.rand(1, 1, 37, 50) > 0.5
    mask[..., 3:, 5:40] = False
    filled = fill(values.masked_fill(~mask, torch.inf), mask)
    assert 1 <= filled.min() < filled.max() <= 2
    assert torch.equal(filled * mask, values * mask)


@pytest.mark.parametrize("size", [(3, 5), (4, 2), (1, 6), (2, 3, 4)])
def test_a_blur_is_scipys_convolution(size):
    image, kernel = torch.rand(1, 2, *(9, 11, 8)[: len(size)]).double(), torch.rand(2, *size)
    kernel = SolverOptions(blur=kernel, spacing=[1] * len(size)).blur
    blur = Blur.around(image, kernel)
    extended = blur.extend(image)
    for channel, blurred in enumerate(blur.crop(blur.forward(extended))[0]):
        expected = ndimage.convolve(image[0, channel], kernel[channel], mode="nearest")
        np.testing.assert_allclose(blurred, expected, atol=1e-12)
    other = torch.rand_like(extended)
    assert_close((blur.forward(extended) * other).sum(), (extended * blur.adjoint(other)).sum())
    assert_close(blur.solve(blur.adjoint(blur.forward(other)) + 0.1 * other, 0.1), other)


def test_a_gaussian_is_round_in_space():
    kernel = SolverOptions(blur=2.0, spacing=(0.4, 0.2, 0.2)).blur[0]
    point = np.zeros(kernel.shape)
    point[4, 8, 8] = 1
    np.testing.assert_allclose(kernel, ndimage.gaussian_filter(point, (1, 2, 2), mode="constant"))


def test_deblurring_restores_the_borders_too():
    kernel = torch.eye(9) + torch.eye(9).roll(1, 0).tril()
    whole = photograph(96)
    blurred = signal.convolve2d(whole[0, 0], as_kernel(kernel)[0], "valid")
    noisy, clean = add_noise(torch.tensor(blurred)[None, None], 0.01), whole[..., 4:-4, 4:-4]
    image = dms.SLPAM(0.1, 5e-5, blur=kernel, tol=0, max_iter=10)(noisy).image
    border = torch.ones_like(clean, dtype=torch.bool)
    border[..., 6:-6, 6:-6] = False
    assert psnr(image, clean) > psnr(noisy, clean) + 4
    assert psnr(image[border], clean[border]) > psnr(noisy[border], clean[border]) + 3


def test_a_gradient_reaches_the_kernel():
    def deblur(kernel):
        return dms.SLPAM(0.3, 0.01, blur=kernel, tol=0, max_iter=2)(noisy_scene(1, 1, 5, 6)).image

    assert torch.autograd.gradcheck(deblur, torch.rand(2, 3).double().requires_grad_())


def test_slices_far_apart_are_solved_as_images():
    slices = noisy_scene(4, 2, 9, 11)
    options = {"tol": 0, "max_iter": 12}
    apart = dms.SLPAM(2, 0.01, spacing=(1e6, 1, 1), **options)(slices.transpose(0, 1)[None])
    alone = dms.SLPAM(2, 0.01, **options)(slices)
    assert_close(apart.image[0].transpose(0, 1), alone.image)
    assert torch.equal(apart.contours[0].transpose(0, 1), alone.contours)


def test_permuting_a_volume_with_its_spacing_permutes_the_result():
    volume = case("volume")[0]
    out = dms.SLPAM(2, 0.01, spacing=(3, 1, 2))(volume)
    turned = dms.SLPAM(2, 0.01, spacing=(1, 2, 3))(volume.movedim(2, -1))
    assert_close(turned.image, out.image.movedim(2, -1))
    assert_close(turned.edges, out.edges.movedim(3, -1).roll(-1, 1))


def test_the_contours_of_a_volume_are_surfaces():
    clean = torch.zeros(1, 1, 8, 7, 6)
    clean[:, :, 4:] = 1
    contours = dms.SLPAM(5, 0.05, spacing=(1, 1, 1))(add_noise(clean)).contours
    assert contours.sum((3, 4)).flatten().tolist() == [0, 0, 0, 42, 0, 0, 0, 0]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", CASES)
def test_projecting_gives_the_sums_of_the_residual_and_their_derivatives(name, backend):
    noisy, options = case(name)
    options, stopping = SolverOptions(**options), Stopping(0, 4, torch.tensor([4, 2]))
    weights, probes = torch.rand(2, *noisy.shape).double()
    point = torch.tensor([[0.3, 4], [0.002, 0.03]]).double().requires_grad_()
    problem = options.problem(noisy, *point)
    image = backends.iterate(problem, stopping, False, "torch").state.image
    residual = problem.fidelity.crop(problem.fidelity.blurred(image) - problem.noisy)
    with torch.no_grad():
        sums = backends.project(problem, stopping, True, backend, weights, probes)
        alone = backends.project(problem, stopping, False, backend, weights, probes)
    assert_close(alone, sums[..., :1])
    for row, onto in enumerate((weights * residual.detach(), probes)):
        values = (residual * onto).flatten(1).sum(1)
        (slopes,) = torch.autograd.grad(values.sum(), point, retain_graph=True)
        assert_close(sums[:, row], torch.cat([values[:, None], slopes.T], dim=1))


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"blur": np.ones((25, 3))}, ValueError, "larger than the image"),
        ({"blur": [[1, -1]]}, ValueError, "sums to zero"),
        ({"blur": [[1, np.nan]]}, ValueError, "NaN"),
        ({"blur": [1, 2, 1]}, ValueError, "2 axes"),
        ({"blur": np.ones((3, 5, 5))}, ValueError, "3 kernels"),
        ({"blur": 0}, ValueError, "above 0"),
        ({"blur": 1e9}, ValueError, "in pixels"),
        ({"blur": "psf.tif"}, TypeError, "array"),
        ({"blur": 1.0, "backend": "numba"}, ValueError, '"auto"'),
        ({"mask": np.ones((24, 23), bool)}, ValueError, r"Pass \(24, 24\)"),
        ({"mask": np.ones((3, 1, 24, 24), bool)}, ValueError, "mask has shape"),
        ({"mask": np.zeros((24, 24), bool)}, ValueError, "no measured pixel"),
        ({"mask": np.full((24, 24), 0.5)}, ValueError, "booleans"),
        ({"mask": "mask.png"}, TypeError, "booleans"),
        ({"spacing": 2.0}, ValueError, "two numbers"),
        ({"spacing": (1, 0)}, ValueError, "positive"),
        ({"spacing": (2, 1, 1)}, ValueError, r"\(B, C, Z, Y, X\)"),
    ],
)
def test_bad_settings_are_refused(options, error, cause):
    with pytest.raises(error, match=cause):
        dms.SLPAM(1, 0.01, **options)(scene(2))


@pytest.mark.parametrize("mask", [None, torch.tensor([[True, True]])])
def test_nan_that_is_not_masked_is_refused_with_the_mend(mask):
    with pytest.raises(ValueError, match=r"mask.*--fill"):
        dms.SLPAM(1, 0.01, mask=mask)(torch.tensor([[[[0, torch.nan]]]]))
