import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.learning.losses import supervised_loss, sure_loss
from dms_torch.learning.stages import analyse
from dms_torch.learning.storage import save_tensors
from tests.scenes import add_noise, noisy_scene, photograph, psnr

pytestmark = pytest.mark.usefixtures("_no_gradients")


@pytest.fixture
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def grey():
    return dms.UnrolledDMS.pretrained()


def test_with_fixed_differences_it_starts_as_slpam():
    noisy = noisy_scene(2, 3)
    network = dms.UnrolledDMS(3, 5, operator="differences", beta=2, lam=0.01).double()
    expected = dms.SLPAM(2, 0.01, tol=0, max_iter=5)(noisy)
    assert_close(network(noisy, 0.08)[:2], expected[:2])


@pytest.mark.parametrize("operator", ["differences", "maps", "learned"])
def test_every_weight_gets_a_gradient(operator):
    network = dms.UnrolledDMS(1, 3, operator=operator)
    with torch.enable_grad():
        sum(x.square().sum() for x in network(noisy_scene().float(), 0.08)).backward()
    idle = [name for name, x in network.named_parameters() if not x.grad.any()]
    # At the start there is no momentum, the image equals the data, and every edge is open.
    assert set(idle) <= {"stages.0.fidelity", "stages.0.momentum", "stages.0.step_size"}


@pytest.mark.parametrize("channels", [1, 3])
def test_the_shipped_networks_are_small_and_beat_plain_dms(channels):
    network, clean = dms.UnrolledDMS.pretrained(channels), photograph().expand(1, channels, -1, -1)
    assert sum(x.numel() for x in network.state_dict().values()) <= 100_000
    for sigma in (5 / 255, 25 / 255, 55 / 255):
        noisy = add_noise(clean, sigma)
        known = psnr(network(noisy, sigma).image, clean)
        assert known > psnr(dms.denoise(noisy, sigma).image, clean) + 0.7
        assert psnr(network(noisy).image, clean) > known - 0.2


def test_the_exact_network_is_slpam_and_beats_the_tuned_solver():
    clean = photograph(96)
    noisy, network = add_noise(clean), dms.UnrolledDMS.pretrained(exact=True)
    image = network.restore(noisy, 0.05)
    assert psnr(image, clean) > psnr(dms.denoise(noisy, 0.05).image, clean) + 0.7
    assert_close((network.restore(300 * noisy + 50, 15) - 50) / 300, image, atol=1e-4, rtol=0)
    for weights in network.stages.parameters():  # leaves the maps at their start
        weights.zero_()
    solver = dms.SLPAM(1.15, 0.0045, tol=0, max_iter=len(network.stages))
    assert_close(network(noisy, 0.05)[:2], solver(noisy)[:2], atol=1e-3, rtol=0)


def test_edges_and_boundaries_follow_a_phantom(grey):
    clean, contours = dms.losange(96)
    out = grey(add_noise(clean[None]), 0.05)
    assert (out.contours & contours).sum() > 0.8 * (out.contours | contours).sum()
    assert 0 <= out.boundaries.min() <= out.boundaries.max() <= 1
    assert out.boundaries[0][contours].mean() > 0.4 > 4 * out.boundaries[0][~contours].mean()


@pytest.mark.parametrize("size", [(1, 1), (1, 40), (3, 2), (33, 17)])
def test_any_size_and_dtype(grey, size):
    out = grey(noisy_scene(2, 1, *size).half())
    assert [x.shape for x in out] == [(2, 1, *size), (2, 2, 1, *size), (2, 1, *size)]
    assert all(x.dtype == torch.float16 and x.isfinite().all() for x in out)


def test_units_and_the_rest_of_the_batch_do_not_matter(grey):
    noisy = noisy_scene(2).float()
    scaled = grey(300 * noisy + 1000, [15, 30]).image
    assert_close((scaled[1:] - 1000) / 300, grey(noisy[1:], 0.1).image, atol=1e-4, rtol=0)


@pytest.mark.parametrize("channels", [1, 3])
def test_tiles_have_no_seams(channels):
    network, noisy = dms.UnrolledDMS.pretrained(channels), noisy_scene(1, channels, 24, 900).float()
    whole = network(noisy, 0.05)
    network.tile = 96
    calls = []
    network.head.register_forward_hook(lambda *_: calls.append(1))
    assert_close(network(noisy, 0.05), whole, atol=2e-4, rtol=0)
    assert len(calls) > 1


def test_a_constant_image_comes_back(grey):
    flat = torch.full((1, 1, 20, 20), 0.3)
    assert_close(grey(flat).image, flat)


def test_save_and_load_keep_the_settings_and_the_random_state():
    network, noisy = dms.UnrolledDMS(2, 2, filters=8, width=4), noisy_scene(1, 2).float()
    network.save("network.safetensors")
    state = torch.get_rng_state()
    assert_close(dms.UnrolledDMS.load("network.safetensors")(noisy, 0.1), network(noisy, 0.1))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("kind", "version", "cause"),
    [("UnrolledDMS weights", 2, "Upgrade"), ("other", 1, "holds other")],
)
def test_other_files_are_refused(kind, version, cause):
    save_tensors("file", {"x": torch.ones(1)}, kind, version, {})
    with pytest.raises(ValueError, match=cause):
        dms.UnrolledDMS.load("file")


def test_the_wrong_channels_are_refused(grey):
    with pytest.raises(ValueError, match="this network takes 1"):
        grey(noisy_scene(1, 3))
    with pytest.raises(ValueError, match="channels is 2"):
        dms.UnrolledDMS.pretrained(2)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="convolves fake tensors through the driver")
def test_differences_on_cuda_do_not_use_tf32(monkeypatch):
    convolve, allowed = torch._convolution, []

    def watched(*arguments):
        allowed.append(arguments[-1])
        return convolve(*arguments)

    monkeypatch.setattr(torch, "_convolution", watched)
    with FakeTensorMode():
        operands = (torch.empty(shape, device="cuda") for shape in ((1, 4, 8, 9), (5, 4, 3, 3)))
        assert analyse(*operands).shape == (1, 5, 8, 9)
    assert allowed == [False]


def test_the_sure_loss_estimates_the_supervised_one(grey):
    clean, sigma = photograph(256), torch.tensor([0.05])
    noisy = add_noise(clean, seed=3)
    expected = supervised_loss(grey.restore(noisy, sigma), clean, sigma)
    assert_close(sure_loss(grey.restore, noisy, sigma), expected, rtol=0.15, atol=0)
