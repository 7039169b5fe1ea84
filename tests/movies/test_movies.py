"""What a movie keeps, and what it gains, through ``denoise`` and ``fit``."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import ndimage

import dms_torch as dms
from dms_torch.movies.blocks import OVERLAP, STRIDE

SIDE, FRAMES, ON, SPIKE = 40, 120, slice(30, 35), 86
Y, X = np.mgrid[:SIDE, :SIDE]
CELL, OTHER_CELL = np.hypot(Y - 12, X - 12) <= 4, np.hypot(Y - 28, X - 26) <= 4


def texture(side: int, seed: int = 0, width: float = 1.5) -> np.ndarray:
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), width)
    return values / values.std()


def noisy(clean: np.ndarray, sigma: float = 1.0) -> np.ndarray:
    return (clean + sigma * np.random.default_rng(9).normal(size=clean.shape)).astype("f4")


def gain(clean: np.ndarray, before: np.ndarray, after: torch.Tensor) -> float:
    return 10 * np.log10(np.mean((before - clean) ** 2) / np.mean((after.numpy() - clean) ** 2))


@cache
def cells() -> tuple[np.ndarray, np.ndarray, dms.Denoised]:
    """Photon counts. One cell is on for five frames, and the other for one."""
    clean = np.tile(3.0 + 5 * (CELL | OTHER_CELL), (FRAMES, 1, 1))
    clean[ON, CELL] += 8
    clean[SPIKE, OTHER_CELL] += 12
    counts = np.random.default_rng(0).poisson(clean).astype("f4")
    return clean, counts, dms.denoise(counts, axes="TYX")


def test_frames_help_each_other():
    clean, counts, out = cells()
    by_frame = dms.fit(counts[:8, None])(counts[:, None]).image[:, 0]
    assert gain(clean, counts, out.image) > gain(clean, counts, by_frame) + 4
    assert out.noise.sigma**2 == pytest.approx(clean.mean(), rel=0.1)
    assert out.sigma.shape == out.beta.shape == (FRAMES,)


def test_a_spike_of_one_frame_stays_in_its_frame():
    trace = cells()[2].image[:, OTHER_CELL].mean(1) - 8
    assert trace[SPIKE] > 0.8 * 12
    assert trace[[SPIKE - 1, SPIKE + 1]].abs().max() < 0.15 * 12


def test_an_event_keeps_its_amplitude():
    assert cells()[2].image[ON, CELL].mean() - 8 == pytest.approx(8, rel=0.15)


def test_what_stands_still_does_not_flicker():
    _, counts, out = cells()
    still = np.s_[:, 24:, :12]
    steps = out.image[still].diff(dim=0).square().mean((1, 2)).sqrt()
    assert steps.max() < 0.15 * np.diff(counts[still], axis=0).std()


def test_no_baseline_jumps_between_blocks():
    """Each block has its own error in the fine detail, which would show at a seam."""
    movie = noisy(np.broadcast_to(4 * texture(96, width=0.1), (FRAMES, 96, 96)))
    detail = dms.denoise(movie, axes="TYX").image.diff(dim=1).diff(dim=2)
    steps = detail.diff(dim=0).square().mean((1, 2)).sqrt()
    abrupt = 2 * (2 / STRIDE) ** 0.5  # between the means of two blocks
    assert steps[STRIDE - 1 : STRIDE + OVERLAP].max() < 0.6 * abrupt


def test_sums_over_a_cell_and_a_second_are_unbiased():
    _, counts, out = cells()
    for cell in (CELL, OTHER_CELL):
        before, after = (x[:, cell].reshape(4, -1).sum(1) for x in (counts, out.image.numpy()))
        np.testing.assert_allclose(after, before, rtol=0.025)
    assert float(out.image.sum()) == pytest.approx(counts.sum(), rel=1e-3)


def test_contours_are_those_of_the_cleaned_frames():
    disc = np.hypot(Y - 20, X - 20)
    movie, outline = noisy(np.tile(0.8 * (disc < 10), (24, 1, 1))), abs(disc - 10) < 2.5
    together = dms.denoise(movie, axes="TYX").contours[:4, 0].numpy()
    alone = dms.denoise(movie[:4], axes="BYX").contours[:, 0].numpy()
    assert together[:, outline].sum() > max(4 * 50, 0.8 * together.sum(), alone[:, outline].sum())


def test_fine_texture_is_not_taken_for_noise():
    movie = noisy(np.tile(5 * texture(48, width=0), (6, 1, 1)))
    assert dms.estimate_noise(movie, axes="TYX").sigma == pytest.approx(1, rel=0.06)


def test_each_pixel_may_have_its_own_gain_offset_and_noise():
    rng = np.random.default_rng(1)
    gains, offsets = rng.normal(1, 0.05, (2, SIDE, SIDE))
    clean = np.tile(gains * (10 + texture(SIDE)) + 20 * offsets, (24, 1, 1))
    movie = noisy(clean, np.where(rng.random((SIDE, SIDE)) < 0.03, 4, 1))
    assert gain(clean, movie, dms.denoise(movie, axes="TYX").image) > 9


PICTURE = 3 * np.sign(texture(80, width=4)) + texture(80, 1)
SHAKES = np.random.default_rng(2).integers(0, 8, (12, 2))
UNRULY = {
    "drifts": [PICTURE[t : t + 48, 2 * t : 2 * t + 48] for t in range(12)],
    "shakes": [PICTURE[y : y + 48, x : x + 48] for y, x in SHAKES],
    "bleaches": [0.8**t * PICTURE[:48, :48] for t in range(12)],
    "is unrelated": [3 * np.sign(texture(48, t, 4)) for t in range(12)],
    "has two frames": [PICTURE[:48, :48]] * 2,
    "has three frames": [PICTURE[:48, :48]] * 3,
}


@pytest.mark.parametrize(
    ("kind", "model"), [*((kind, "dms") for kind in UNRULY), ("is unrelated", "unrolled")]
)
def test_never_worse_than_frame_by_frame(kind, model):
    movie = noisy(clean := np.array(UNRULY[kind]))
    by_frame = dms.fit(movie[:, None], model=model)(movie[:, None]).image[:, 0]
    together = dms.denoise(movie, axes="TYX", model=model).image
    margin = -0.1 if kind == "is unrelated" else -1e-3  # the two may be the same
    assert gain(clean, movie, together) > gain(clean, movie, by_frame) + margin


@pytest.mark.parametrize("shape", [(2, 32, 32), (2, 96, 96), (6, 32, 32), (20, 48, 48)])
@pytest.mark.parametrize("photons", [False, True])
def test_a_nearly_blank_movie_is_no_worse_than_frame_by_frame(shape, photons):
    clean = np.broadcast_to(4 + 0.05 * texture(shape[1], width=8), shape)
    movie = np.random.default_rng(0).poisson(clean).astype("f4") if photons else noisy(clean)
    together, by_frame = (dms.fit(movie, axes=x)(movie).image for x in ("TYX", "BYX"))
    assert gain(clean, movie, together) > gain(clean, movie, by_frame) - 0.1


def test_an_event_in_a_corner_of_a_large_tile_is_estimated_as_well_as_alone():
    """Costly estimates are tried on a part of a tile, which must be where they are needed."""
    clean = np.zeros((32, 120, 120))
    rng = np.random.default_rng(0)
    clean[:, 4:24:3, 4:24:3] = 6 * (rng.random((32, 7, 7)) < 0.15)
    movie, corner = noisy(clean), np.s_[:, :32, :32]
    plan = dms.fit(movie, 1.0, axes="TYX")
    in_tile, alone = plan(movie).image[corner], plan(movie[corner]).image
    score = partial(gain, clean[corner], movie[corner])
    assert score(in_tile) > score(alone) - 0.3


def test_noise_that_a_running_average_has_spread_over_frames():
    clean = np.tile(PICTURE[:48, :48], (16, 1, 1))
    movie = clean + ndimage.uniform_filter1d(noisy(0 * clean, 3**0.5), 3, 0, mode="wrap")
    out = dms.denoise(movie, axes="TYX")
    assert out.noise.sigma == pytest.approx(1, rel=0.1)
    assert gain(clean, movie, out.image) > 8


@pytest.mark.parametrize(
    ("axes", "shape"),
    [("TZYX", (6, 8, 16, 16)), ("TCYX", (6, 2, 32, 32)), ("YXCT", (32, 32, 3, 6))],
)
def test_other_arrangements(axes, shape):
    still = [1 if x == "T" else n for x, n in zip(axes, shape, strict=True)]
    clean = np.broadcast_to(3 * np.random.default_rng(0).normal(size=still), shape)
    movie = noisy(clean)
    assert gain(clean, movie, dms.denoise(movie, axes=axes).image) > 6


def test_each_movie_of_a_batch_is_treated_on_its_own():
    movie = cells()[1][:6]
    batch = np.stack([movie, 10 * movie[::-1] + 5])
    out = dms.denoise(batch, axes="BTYX")
    assert torch.equal(out.image[1], dms.denoise(batch[1], axes="TYX").image)
    assert float(out.sigma[1, 0] / out.sigma[0, 0]) == pytest.approx(10, rel=0.01)
    shared = dms.fit(batch[0], axes="TYX")
    assert torch.equal(shared(batch).image[0], out.image[0])


def test_units_do_not_matter():
    movie = cells()[1][:6].astype("f8")
    one, other = (dms.denoise(x, axes="TYX").image for x in (movie, 1e-6 * movie - 3))
    assert (one - (other + 3) / 1e-6).abs().max() < 0.02


def test_holes_are_filled_and_what_is_outside_stays():
    clean, counts, _ = (x[:12] if k < 2 else x for k, x in enumerate(cells()))
    mask, within = np.random.default_rng(0).random(counts.shape) > 0.1, X < 32
    out = dms.denoise(
        np.where(mask | ~within, counts, np.nan), axes="TYX", mask=mask, within=within
    )
    assert np.array_equal(out.image[..., 32:], counts[..., 32:])
    assert gain(clean[..., :32], counts[..., :32], out.image[..., :32]) > 11


@pytest.mark.parametrize("shape", [(1, 32, 32), (5, 1, 40), (4, 3, 3)])
@pytest.mark.parametrize("sigma", [0, 1])
def test_tiny_and_blank_movies(shape, sigma):
    movie = noisy(np.full(shape, 7.0), sigma)
    assert (dms.denoise(movie, axes="TYX").image - 7).std() <= 1.001 * movie.std(ddof=1)


def test_what_only_single_images_can_have_is_refused():
    with pytest.raises(ValueError, match="cannot be deblurred"):
        dms.denoise(cells()[1], axes="TYX", blur=1.0)
    with pytest.raises(ValueError, match="single images"):
        dms.fit(cells()[1], axes="TYX", preset="paper")
