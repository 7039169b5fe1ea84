import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import add_noise, noisy_scene, photograph, psnr

CLEAN = photograph(64)[0, 0]
NOISY = add_noise(CLEAN)
COUNTS = (150 * NOISY + 40).round()
both_models = pytest.mark.parametrize("model", ["dms", "unrolled"])


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"model": "unrolled"}])
def test_it_denoises_blind(options):
    out = dms.denoise(NOISY, **options)
    assert psnr(out.image, CLEAN) > psnr(NOISY, CLEAN) + 2
    assert float(out.sigma) == pytest.approx(0.05, rel=0.25)
    assert (out.edges.shape, out.contours.shape) == ((2, 1, 64, 64), (1, 64, 64))
    assert not out.image.requires_grad


def test_the_risk_and_history_are_in_the_inputs_units():
    clean = 255 * photograph(256)[0]
    out = dms.denoise(add_noise(clean, 12), 12)
    assert float(out.risk) == pytest.approx(float((out.image - clean).square().sum()), rel=0.15)
    assert min(out.history, key=lambda x: x.sure)[:3] == pytest.approx(
        [float(x) for x in (out.beta, out.lam, out.risk)], rel=1e-5
    )
    assert 1 < out.lam / 12**2 < 4
    assert out.converged


@both_models
@pytest.mark.parametrize(
    ("gain", "offset"), [(255, 0), (1e-12, 0), (3, 1e3), (1e20, -1e21), (-1, 1)]
)
def test_units_do_not_matter(model, gain, offset):
    expected, out = dms.denoise(NOISY, model=model), dms.denoise(gain * NOISY + offset, model=model)
    assert psnr((out.image - offset) / gain, expected.image) > (55 if gain > 0 else 38)
    assert_close(out.sigma / abs(gain), expected.sigma, rtol=5e-3, atol=0)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.to(torch.uint8),
        lambda x: x.to(torch.uint16),
        lambda x: x.to(torch.int64),
        lambda x: x.half(),
        lambda x: x.bfloat16(),
        lambda x: x.mT.contiguous().mT,
        lambda x: x.tolist(),
        lambda x: x.numpy().astype(np.uint8),
        lambda x: x.numpy().astype(">u2"),
        lambda x: x.numpy().astype(np.longdouble),
        lambda x: x.flip(0, 1).numpy()[::-1, ::-1],
        lambda x: np.broadcast_to(x.numpy(), (64, 64)),
    ],
)
def test_any_real_array_gives_the_result_of_a_clean_float_one(convert):
    out = dms.denoise(convert(COUNTS))
    rounding = 1 if out.image.element_size() == 2 else 0.05
    assert_close(out.image.float(), dms.denoise(COUNTS).image, atol=rounding, rtol=0)


def test_large_integers_keep_their_last_digits():
    out = dms.denoise(COUNTS.long() + 10**12)
    assert_close((out.image - 10**12).float(), dms.denoise(COUNTS).image, atol=0.05, rtol=0)


def test_channels_last_needs_saying():
    noisy = noisy_scene(1, 3, 20, 30)[0].float()
    with pytest.raises(ValueError, match=r"reads as 20 channels.*channel_axis=-1"):
        dms.denoise(noisy.movedim(0, -1))
    out = dms.denoise(noisy.movedim(0, -1).numpy(), channel_axis=-1)
    assert_close(out.image, dms.denoise(noisy).image.movedim(0, -1))
    assert_close(out.solver(noisy.movedim(0, -1)).image, out.image)


@both_models
def test_a_batch_of_three_with_three_channels_and_every_kind_of_image(model):
    noisy, sigmas = noisy_scene(3, 3).float(), [0.04, 0.05, 0.055]
    noisy[0], noisy[1] = 0.5, noisy[1, 0].clone()
    for levels in (sigmas, [None] * 3):
        together = dms.denoise(noisy, levels[0] and levels, model=model)
        for index, sigma in enumerate(levels):
            assert_close(together.image[index], dms.denoise(noisy[index], sigma, model=model).image)


@both_models
@pytest.mark.parametrize("tint", [(1, 1, 1), (0, 1, 0), (0, 1, 1)], ids=["grey", "green", "cyan"])
def test_one_channel_saved_as_colour_fares_as_grey(model, tint):
    out = dms.denoise(NOISY * torch.tensor(tint).view(3, 1, 1), model=model)
    grey = dms.denoise(NOISY, model=model)
    assert out.sigma == grey.sigma
    assert psnr(out.image[1], CLEAN) > psnr(grey.image, CLEAN) - 0.15
    assert out.image[0].any() == tint[0]


@both_models
def test_an_opaque_alpha_changes_nothing(model):
    colour = add_noise(CLEAN.expand(3, -1, -1))
    out = dms.denoise(torch.cat([colour, torch.ones(1, 64, 64)]), model=model)
    assert psnr(out.image[:3], dms.denoise(colour, model=model).image) > 50
    assert (out.image[3] == 1).all()


@pytest.mark.parametrize(("model", "gain"), [("dms", 2.5), ("unrolled", 4.5)])
def test_the_colours_of_a_jpeg_share_their_noise(model, gain):
    clean = 0.15 + photograph(96)[0] * torch.tensor([0.7, 0.6, 0.5]).view(3, 1, 1)
    pixels = (255 * add_noise(clean)).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save("a.jpg", quality=92)
    noisy = torch.from_numpy(dms.read_image("a.jpg").pixels[0] / 255)
    out = dms.denoise(noisy, model=model, noise="white")
    assert float(out.sigma) == pytest.approx(float((noisy - clean)[1].std()), rel=0.1)
    assert psnr(out.image, clean) > psnr(noisy, clean) + gain


def test_each_channel_can_have_its_own_edges():
    assert dms.denoise(noisy_scene(1, 2), shared_edges=False).contours.shape == (1, 2, 24, 24)


@both_models
def test_the_tuned_solver_serves_the_next_frames(model):
    out = dms.denoise(COUNTS, model=model)
    assert_close(out.solver(COUNTS.numpy().astype(np.uint8)).image, out.image)
    frames = add_noise(CLEAN.expand(2, 1, 64, 64), seed=1)
    restored = (out.solver(150 * frames + 40).image - 40) / 150
    assert psnr(restored, CLEAN) > psnr(frames, CLEAN) + 2


def test_the_seed_decides_and_nothing_else_is_touched():
    state, before = torch.get_rng_state(), NOISY.clone()
    first, again, other = (dms.denoise(NOISY, seed=seed) for seed in (1, 1, 2))
    assert first.history == again.history != other.history
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(before, NOISY)


@both_models
def test_a_gradient_reaches_an_input_that_asks(model):
    noisy = NOISY[:16, :16].double().requires_grad_()
    out, (weights, direction) = dms.denoise(noisy, model=model), torch.randn(2, 16, 16).double()
    (out.image * weights).sum().backward()
    ahead, behind = (out.solver(noisy.detach() + k * direction).image for k in (1e-5, -1e-5))
    assert float((noisy.grad * direction).sum()) == pytest.approx(
        float(((ahead - behind) * weights).sum() / 2e-5), rel=0.03
    )
    assert noisy.grad.norm() < 0.9 * weights.norm()  # it smooths, as the identity does not


@pytest.mark.parametrize("options", [{}, {"model": "unrolled"}, {"preset": "paper"}])
@pytest.mark.parametrize(
    "image", [torch.zeros(9, 9), torch.full((3, 9, 9), 7.0), torch.ones(1, 1), torch.ones(1, 9)]
)
def test_a_constant_comes_back_unchanged(image, options):
    out = dms.denoise(image, **options)
    assert torch.equal(out.image, image)
    assert out.sigma == 0
    assert not out.contours.any()


@both_models
@pytest.mark.parametrize("size", [(1, 2), (2, 1), (2, 2), (3, 5), (1, 30), (7, 7)])
def test_a_tiny_image_stays_in_its_range(model, size):
    noisy = torch.rand(size)
    assert (dms.denoise(noisy, model=model).image - 0.5).abs().max() < 0.6


def test_a_signal_is_one_row():
    clean = (torch.arange(2000) // 400 % 2).float()[None]
    out = dms.denoise(add_noise(clean))
    assert psnr(out.image, clean) > 35
    assert {399, 799, 1199, 1599} <= set(out.contours.flatten().nonzero().flatten().tolist())


@both_models
@pytest.mark.parametrize("side", [3, 20])
def test_a_noise_free_square_has_a_closed_contour(model, side):
    square = torch.zeros(40, 40)
    square[10 : 10 + side, 10 : 10 + side] = 1
    out = dms.denoise(square, model=model)
    assert torch.equal(out.image, square)
    assert out.contours.sum() == 4 * side - 1
    assert ndimage.label(~out.contours[0].numpy())[1] == 2


def test_enlarged_noise_does_not_pass_for_a_drawing():
    noisy = add_noise(photograph()[0, 0])
    with pytest.warns(dms.NoiseWarning):
        dms.denoise(noisy.repeat_interleave(2, 0).repeat_interleave(2, 1))


@pytest.mark.parametrize("fill", [0.0, 0.5, 2.0, -1e6, -3.4e38])
def test_tuning_comes_from_the_part_that_has_noise(fill):
    clean = photograph()[0, 0]
    noisy, masked = add_noise(clean), torch.full((400, 400), fill)
    masked[100:228, 200:328] = noisy
    restored = dms.denoise(masked).image[100:228, 200:328]
    assert psnr(restored, clean) > psnr(dms.denoise(noisy).image, clean) - 0.3


@pytest.mark.parametrize("value", [1e4, 1e9])
def test_a_hot_pixel_changes_little(value):
    hot = NOISY.clone()
    hot[0, 0] = value
    scores = [psnr(dms.denoise(x).image[1:], CLEAN[1:]) for x in (hot, NOISY)]
    assert scores[0] > scores[1] - 0.3


def test_noise_fainter_than_the_shading_is_still_removed():
    clean = dms.ellipses(128).image
    noisy = add_noise(clean, 5e-4)
    assert psnr(dms.denoise(noisy).image, clean) > psnr(noisy, clean) + 2.5


def test_the_solver_survives_half_precision_and_names_a_wrong_batch():
    frames = 1e-3 * noisy_scene(2).float()
    out = dms.denoise(frames)
    assert_close(out.solver.half()(frames).image, out.image, atol=0, rtol=0)
    with pytest.raises(ValueError, match="tuned on 2 images"):
        out.solver(frames[0])


@both_models
def test_a_sigma_in_the_wrong_units_gives_a_warning(model):
    with pytest.warns(dms.NoiseWarning, match="too large"):
        assert dms.denoise(NOISY, 12.75, model=model).image.isfinite().all()
    with pytest.warns(dms.NoiseWarning, match="too small"):
        dms.denoise(COUNTS, 0.05, model=model)


@pytest.mark.parametrize(
    ("noisy", "options", "error", "cause"),
    [
        (torch.ones(9), {}, ValueError, r"signal\[None\]"),
        (torch.ones(1, 1, 1, 9, 9), {}, ValueError, "shape"),
        (NOISY.double() * 1e-170, {}, ValueError, "nearer to 1"),
        (NOISY.double() * 1e200, {}, ValueError, "nearer to 1"),
        (np.ones((0, 9)), {}, ValueError, "empty"),
        (np.array([[0, np.nan]]), {}, ValueError, "NaN"),
        (np.ones((9, 9), complex), {}, TypeError, "real"),
        (torch.ones(9, 9, dtype=torch.complex64), {}, TypeError, "real"),
        (np.ma.masked_less(np.eye(9), 1), {}, TypeError, "filled"),
        ("photo.png", {}, TypeError, "read_image"),
        (NOISY, {"sigma": -1}, ValueError, "sigma must be positive"),
        (NOISY, {"sigma": 1e-300}, ValueError, "too small"),
        (NOISY, {"sigma": float("inf")}, ValueError, "finite"),
        (NOISY, {"sigma": [0.1, 0.2]}, ValueError, "one for each image"),
        (NOISY, {"channel_axis": -1}, ValueError, "no channel axis"),
        (NOISY, {"preset": "best"}, ValueError, "paper"),
        (NOISY, {"model": "bm3d"}, ValueError, "unrolled"),
    ],
)
def test_bad_input_is_refused(noisy, options, error, cause):
    with pytest.raises(error, match=cause):
        dms.denoise(noisy, **options)
