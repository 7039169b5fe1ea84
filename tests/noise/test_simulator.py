import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from dms_torch.noise.simulation import CORRELATIONS, Camera, Microscope, simulate_noise

FLAT = torch.full((1, 1, 200, 200), 0.4)


def noise_of(instrument, clean=FLAT):
    noisy, truth = simulate_noise(clean, instrument, seed=0)
    return (noisy - truth)[0]


def correlation(noise, lag=1):
    noise = noise - noise.mean()
    return float((noise[..., lag:] * noise[..., :-lag]).mean() / noise.var())


@pytest.mark.parametrize("photons", [0.25, 50])
@pytest.mark.parametrize("excess", [0, 0.8])
def test_a_microscope_has_the_mean_and_variance_of_its_physics(photons, excess):
    noise = noise_of(Microscope(photons, excess, read_sigma=0.05))
    variance = 0.4 * (1 + excess**2) / photons + 0.05**2
    assert float(noise.var()) == pytest.approx(variance, rel=0.08)
    assert abs(noise.mean()) < 4 * variance**0.5 / 200


@pytest.mark.parametrize("kind", CORRELATIONS)
def test_correlation_mixes_neighbours_and_keeps_the_level(kind):
    instrument = Microscope(correlation=kind, spread=0.9)
    noise = noise_of(instrument)
    strongest = max(correlation(noise), correlation(noise.mT))
    assert strongest < 0.02 if kind == "none" else strongest > 0.25
    assert_close(simulate_noise(FLAT, instrument).truth, FLAT, atol=1e-4, rtol=0)


@pytest.mark.parametrize("clip", [(0.35, 9), (0, 0.45)])
def test_the_truth_under_clipping_is_the_mean_of_many_frames(clip):
    noisy, truth = simulate_noise(FLAT, Microscope(1e4, read_sigma=0.1, clip=clip), seed=0)
    assert clip[0] - 1e-6 <= noisy.min() <= noisy.max() <= clip[1] + 1e-6
    assert abs(noisy.mean() - truth.mean()) < 0.002 < 0.015 < abs(truth.mean() - 0.4)


def test_a_raw_frame_is_a_mosaic():
    truth = simulate_noise(FLAT.expand(1, 3, -1, -1), Camera(raw=True)).truth[0, 0]
    assert len(truth.round(decimals=4).unique()) == 3
    assert_close(truth[2:, 2:], truth[:-2, :-2])


def test_stripes_and_outliers():
    rows = noise_of(Microscope(float("inf"), row_sigma=0.1))
    assert rows.std(2).max() < 1e-6 < 0.08 < rows.std() < 0.12
    stuck = noise_of(Microscope(float("inf"), outliers=0.01))
    assert [round(float(x.sum()) / 200) for x in (stuck > 0, stuck < 0)] == [1, 1]


def test_a_camera_keeps_a_colour_and_reduces_noise_by_spreading_it():
    clean = FLAT * torch.tensor([1.2, 1, 0.7]).view(3, 1, 1)
    for demosaicking in ("gradient", "bilinear", "edges"):
        camera = Camera(1e4, demosaicking=demosaicking)
        assert_close(simulate_noise(clean, camera).truth, clean, atol=1e-3, rtol=0)
    raw, reduced = (noise_of(x, clean) for x in (Camera(), Camera(chroma_radius=3)))
    raw, reduced = raw[0] - raw[2], reduced[0] - reduced[2]
    assert reduced.std() < raw.std() / 2
    assert correlation(reduced, 3) > 0.7 > 0.2 > correlation(raw, 3)


def test_the_default_camera_has_the_grain_of_a_real_phone(data):
    noisy, clean = (
        torch.from_numpy(np.array(Image.open(data / "real/SIDD" / part / "11_13.png")) / 255)
        .permute(2, 0, 1)
        .float()
        for part in ("noisy", "clean")
    )

    def grain(noise):
        return [correlation(x, k) for x in (noise.mean(0), noise[0] - noise[2]) for k in (1, 2, 3)]

    simulated = noise_of(Camera(photons=60), clean[None])
    assert grain(simulated) == pytest.approx(grain(noisy - clean), abs=0.07)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (3, 2, 9), (2, 17, 5), (3, 21, 30)])
def test_random_instruments_take_any_shape(shape):
    clean = torch.rand(25, *shape, dtype=torch.float64)
    for images in simulate_noise(clean):
        assert (images.shape, images.dtype) == (clean.shape, clean.dtype)
        assert images.isfinite().all()


def test_a_seed_repeats_the_noise_and_spares_the_global_generator():
    state = torch.get_rng_state()
    first, again, other = (simulate_noise(FLAT, seed=seed).noisy for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Microscope(photons=-1), "photons is -1"),
        (lambda: Microscope(correlation="pink"), "Choose from"),
        (lambda: Camera(jpeg_quality=101), "from 1 to 100"),
        (lambda: simulate_noise(FLAT, Camera()), "takes 3 channels"),
        (lambda: simulate_noise(FLAT, "phone"), "Pass a Microscope"),
        (lambda: simulate_noise(FLAT * torch.nan), "not finite"),
    ],
)
def test_impossible_requests_are_refused(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


@pytest.mark.parametrize(
    "path", ["simulator\nMicroscope", "simulator_camera\nCamera", "simulator_parts\nSimulated"]
)
def test_classes_pickled_under_their_released_paths_open(path):
    assert pickle.loads(f"cdms_torch.noise.{path}\n.".encode()).__name__ == path.split()[1]
