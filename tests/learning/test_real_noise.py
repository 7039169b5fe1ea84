import math
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.learning.pretrained import Pretrained, PretrainedReal, load_networks
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.storage import save_tensors
from dms_torch.learning.unrolled import ALIGNMENT
from dms_torch.noise.simulation import Camera, Microscope, simulate_noise
from dms_torch.noise.simulation.parts import blur
from tests.scenes import noisy_scene, photograph, psnr, scene


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture(scope="module")
def networks():
    return PretrainedReal()


@pytest.mark.parametrize(
    ("channels", "instrument"),
    [
        (1, Microscope(3)),
        (1, Microscope(40, excess=0.7, correlation="scan")),
        (1, Microscope(30, correlation="resize")),
        (1, Microscope(30, correlation="shift", spread=1)),
        (1, Microscope(math.inf, read_sigma=0.04, row_sigma=0.025)),
        (1, Microscope(math.inf, read_sigma=0.05, jpeg_quality=75)),
        (3, Microscope(20, channel_spread=20)),
        (3, Camera(100)),
        (3, Camera(300, luma_reduction=0.5, chroma_radius=2, jpeg_quality=90)),
    ],
)
def test_it_beats_the_best_gaussian_blur(networks, channels, instrument):
    clean = blur(photograph(96), 0.7) * torch.linspace(0.9, 0.6, channels).view(-1, 1, 1)
    noisy, truth = simulate_noise(clean, instrument, seed=0)
    best_blur = max(psnr(blur(noisy, sigma / 4), truth) for sigma in range(12))
    assert psnr(networks.restore(noisy), truth) > best_blur + 0.5


@pytest.mark.parametrize("channels", [1, 3])
def test_the_weights_are_few(channels):
    network = dms.UnrolledDMS.pretrained(channels, noise="real")
    assert sum(x.numel() for x in network.state_dict().values()) <= 300_000


@pytest.mark.parametrize(("channels", "photons"), [(1, 0.1), (1, 2), (3, 2)])
def test_the_mean_is_kept_and_no_spot_is_invented(networks, channels, photons):
    noisy = torch.poisson(torch.full((1, channels, 128, 128), float(photons)))
    image = networks.restore(noisy)
    assert_close(image.mean((2, 3)), noisy.mean((2, 3)), rtol=0.01, atol=0)
    assert (image - photons).abs().max() < 0.7 * photons**0.5


def test_tone_is_shifted_only_where_the_camera_left_its_noise_alone():
    clean = blur(photograph(128), 2) * torch.tensor([0.5, 0.4, 0.3]).view(3, 1, 1)

    def brightening(**processing):
        noisy, _ = simulate_noise(clean, Camera(80, **processing), seed=0)
        out = dms.denoise(noisy, model="unrolled")
        return (out.image - noisy).mean() / out.sigma

    assert brightening() > 0.05
    assert brightening(chroma_radius=2.5, jpeg_quality=95).abs() < 0.01


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 2), (3, 17, 33), (5, 1, 40)])
def test_any_shape(networks, shape):
    out, size = networks(noisy_scene(2, *shape)), shape[1:]
    assert [x.shape for x in out] == [(2, *shape), (2, 2, 1, *size), (2, 1, *size)]
    assert all(x.dtype == torch.float64 and x.isfinite().all() for x in out)


@pytest.mark.parametrize("channels", [2, 3])
def test_units_offset_and_the_rest_of_the_batch_do_not_matter(networks, channels):
    noisy = noisy_scene(2, channels).float()
    scaled = networks.restore(3000 * noisy + 30000)
    assert_close((scaled[1:] - 30000) / 3000, networks.restore(noisy[1:]), atol=1e-4, rtol=0)


def test_empty_repeated_and_alpha_channels(networks):
    colour = noisy_scene(1, 3).float()
    grey, opaque = colour[:, :1], torch.ones(1, 1, 24, 24)
    for parts in ([colour, opaque], [grey, grey, grey], [grey, 0 * opaque, 100 * grey]):
        expected = torch.cat([networks.restore(part) for part in parts], dim=1)
        assert_close(networks.restore(torch.cat(parts, dim=1)), expected, atol=1e-4, rtol=1e-4)
    assert_close(networks.restore(opaque), opaque)


def test_padding_does_not_change_the_scale():
    noisy = torch.randn(1, 1, 200, 200)
    padded = torch.nn.functional.pad(noisy, (0, 400))
    assert_close(noise_scale(padded), noise_scale(noisy), rtol=0.03, atol=0)
    assert 0.9 < noise_scale(noisy) < 1


@pytest.mark.parametrize("channels", [1, 3])
def test_a_block_with_its_halo_agrees_with_the_whole(networks, channels):
    noisy = noisy_scene(1, channels, 16, 900).float()
    scale, start, halo = noise_scale(noisy)[0], 26 * ALIGNMENT, networks.reach()
    block = networks(noisy[..., start - halo : start + 32 + halo], scale)
    for part, whole in zip(block, networks(noisy), strict=True):
        assert_close(part[..., halo:-halo], whole[..., start : start + 32], atol=2e-4, rtol=0)


def test_edges_and_boundaries_follow_a_phantom(networks):
    clean, contours = dms.losange(96)
    out = networks(simulate_noise(clean[None], Microscope(400), seed=0).noisy)
    assert (out.contours & contours).sum() > 0.5 * (out.contours | contours).sum()
    assert out.boundaries[0][contours].mean() > 0.3 > 3 * out.boundaries[0][~contours].mean()


def test_a_users_weights_replace_the_shipped_ones():
    noisy = noisy_scene(1, 3).float()
    for operator, kind in (("multiscale", PretrainedReal), ("differences", Pretrained)):
        network = dms.UnrolledDMS(1, 3, operator=operator)
        network.save("mine")
        loaded, level = load_networks("mine"), torch.full((3 if network.takes_scale else 1,), 0.1)
        assert type(loaded) is kind
        assert_close(loaded.restore(noisy, level)[0], network.restore(noisy[0, :, None], 0.1)[:, 0])
    dms.UnrolledDMS(3, 3, operator="multiscale").save("mine")
    with pytest.raises(ValueError, match="for 3 channels, but the image has 1"):
        load_networks("mine")(scene())


def test_damaged_weights_get_a_clear_error():
    network = dms.UnrolledDMS(1, 1)
    network.save("good")
    good = Path("good").read_bytes()
    for content in (b"", good[:-9], good[:-2] + bytes([good[-2] ^ 1]) + good[-1:]):
        Path("bad").write_bytes(content)
        with pytest.raises(ValueError, match="bad is damaged"):
            load_networks("bad")
    not_finite = {name: x * torch.nan for name, x in network.state_dict().items()}
    for weights, settings in ((not_finite, network.settings), ({}, {}), ({}, {"depth": 2})):
        save_tensors("bad", weights, "UnrolledDMS weights", 1, settings)
        with pytest.raises(ValueError, match="bad is damaged"):
            load_networks("bad")
    with pytest.raises(FileNotFoundError):
        load_networks("missing")


def test_shot_noise_on_sharp_borders_goes_to_the_white_network():
    clean = dms.ellipses(96).image[None]
    noisy = torch.poisson(200 * clean) / 200
    chosen = dms.denoise(noisy, model="unrolled").image
    with torch.no_grad():
        assert psnr(chosen, clean) > psnr(PretrainedReal().restore(noisy), clean) + 2
