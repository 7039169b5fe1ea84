import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import add_noise, noisy_scene, photograph, psnr

MODELS = [None, "dms"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_every_form_of_sigma(model, channels):
    denoiser, noisy = dms.Denoiser(model), noisy_scene(3, channels).float()
    expected = denoiser(noisy, 0.05)
    assert expected.shape == noisy.shape
    for shape in ((), (3,), (3, 1, 1, 1)):
        assert_close(denoiser(noisy, torch.full(shape, 0.05), anything=1), expected)
    assert psnr(torch.nn.Sequential(denoiser)(noisy), expected) > 35


@pytest.mark.parametrize("model", MODELS)
def test_a_sigma_of_zero_leaves_its_image(model):
    denoiser, noisy = dms.Denoiser(model), noisy_scene(2).float()
    assert_close(denoiser(noisy, [0, 0.05]), torch.cat([noisy[:1], denoiser(noisy[1:], 0.05)]))
    with pytest.raises(ValueError, match="sigma"):
        denoiser(noisy, -0.05)


def test_a_solver_is_scaled_to_its_reference_level():
    solver, noisy = dms.SLPAM(2, 0.01), noisy_scene()
    assert_close(dms.Denoiser(solver)(noisy), solver(noisy).image)
    assert_close(dms.Denoiser(solver)(4 * noisy, 0.2), 4 * solver(noisy).image)


def test_other_models_are_refused():
    with pytest.raises(TypeError, match="Identity"):
        dms.Denoiser(torch.nn.Identity())


@pytest.fixture
def inpainting():
    deepinv = pytest.importorskip("deepinv")
    clean = photograph(48)
    physics = deepinv.physics.Inpainting((1, 48, 48), mask=(torch.rand(1, 48, 48) < 0.8).float())
    return deepinv.optim, clean, physics, physics.A(add_noise(clean, 0.02))


@pytest.mark.parametrize("model", MODELS)
def test_deepinv_plug_and_play(inpainting, model):
    optim, clean, physics, measured = inpainting
    prior = optim.PnP(dms.Denoiser(model))
    solver = optim.PGD(optim.L2(), prior, stepsize=1.0, sigma_denoiser=0.25, max_iter=8)
    assert psnr(solver(measured, physics), clean) > psnr(measured, clean) + 6


@pytest.mark.parametrize("model", MODELS)
def test_deepinv_unfolded(inpainting, model):
    optim, clean, physics, measured = inpainting
    options = {"stepsize": [1.0] * 2, "sigma_denoiser": [0.2] * 2, "max_iter": 2, "unfold": True}
    prior, trained = optim.PnP(dms.Denoiser(model)), ["stepsize", "g_param"]
    network = optim.PGD(optim.L2(), prior, trainable_params=trained, **options)
    (network(measured, physics) - clean).square().mean().backward()
    moved = [name for name, x in network.named_parameters() if x.grad is not None and x.grad.any()]
    for part in ("g_param.0", "g_param.1", "stepsize.1", "denoiser"):
        assert any(part in name for name in moved), part


@pytest.mark.parametrize("model", MODELS)
def test_deepinv_wrappers(model):
    models, clean = pytest.importorskip("deepinv").models, photograph(48)
    denoiser, noisy = dms.Denoiser(model), add_noise(clean)
    counted = torch.poisson(200 * clean) / 200
    pair = torch.complex(noisy, noisy)
    results = [
        (counted, models.AnscombeDenoiser(denoiser)(counted, sigma=0.0, gain=1 / 200)),
        (noisy, models.EquivariantDenoiser(denoiser)(noisy, 0.05)),
        (noisy, models.ComplexDenoiserWrapper(denoiser)(pair, 0.05).imag),
        (noisy, models.wrapper.MinusOneOneDenoiserWrapper(denoiser)(noisy, 0.05)),
    ]
    for before, after in results:
        assert psnr(after, clean) > psnr(before, clean) + 2


def test_grey_saved_as_colour_goes_to_the_grey_network_even_in_a_mixed_batch():
    denoiser, noisy = dms.Denoiser(), noisy_scene(2, 3).float()
    noisy[0] = noisy[0, 0].clone()
    out = denoiser(noisy, 0.05)
    assert_close((out[:1, :1], out[1:]), (denoiser(noisy[:1, :1], 0.05), denoiser(noisy[1:], 0.05)))


def test_a_layer_for_volumes_takes_volumes():
    layer, noisy = dms.DMSLayer(2, 0.01, spacing=(2, 1, 1)), add_noise(torch.zeros(2, 1, 3, 6, 7))
    expected = torch.cat([noisy[:1], layer(noisy[1:]).image])
    assert_close(dms.Denoiser(layer)(noisy, [0, 0.05]), expected)
