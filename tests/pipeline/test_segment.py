import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import dms_torch as dms
from dms_torch.datasets.scenes import Scene, random_scene
from dms_torch.pipeline.segmenting import segment, segment_image
from dms_torch.segmentation import basins, maps, snapping
from experiments.contours import f_score, match_objects

TOUCHING = [(20, 20), (20, 40), (48, 34)]


def balls(shape, centres, radius, steps=1):
    """Their union, with the share of each pixel that it covers."""
    grid = np.moveaxis(np.indices(shape), 0, -1) * steps
    away = np.min([np.linalg.norm(grid - centre, axis=-1) for centre in centres], 0)
    return np.clip(radius + 0.5 - away, 0, 1).astype("f4")


def noisy(clean, sigma=0.1):
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def centroids(found):
    table = found.table()
    return sorted(zip(table["centroid_y"].round(), table["centroid_x"].round(), strict=True))


@pytest.mark.parametrize("look", ["bright", "dark", "rings", "colour"])
def test_objects_that_touch_are_split(look):
    image = balls((64, 64), TOUCHING, 11)
    if look == "rings":
        image -= balls((64, 64), TOUCHING, 8)
    if look == "colour":  # as bright as its background
        image = np.stack([image, -image, 0 * image])
    found = segment(noisy(-image if look == "dark" else image))
    assert (found.kind, found.labels.dtype) == ("objects", torch.int32)
    assert np.allclose(centroids(found), TOUCHING, atol=1)


def test_it_counts_the_coins_of_a_photograph():
    assert segment_image(data.coins()[None]).count == 24


@pytest.mark.parametrize("kind", ["walls", "grains"])
def test_it_finds_cells_that_fill_the_picture(kind):
    labels = random_scene(np.random.default_rng(3), 96, 20, kind).labels
    walls = ndimage.morphological_gradient(labels, 2) > 0
    image = 1.0 - walls if kind == "walls" else np.random.default_rng(0).random((3, 999))[:, labels]
    found = segment_image(ndimage.gaussian_filter(image, 0.8, axes=(-2, -1)).reshape(-1, 96, 96))
    assert found.kind == kind
    assert f_score([match_objects(found.labels.numpy(), (Scene(image, labels, kind), None))]) > 0.8


@pytest.mark.parametrize("diameter", [6, 40, 200])
def test_it_chooses_the_scale(diameter):
    side = max(5 * diameter // 2, 64)
    centres = np.array([(0.3, 0.27), (0.7, 0.73)]) * side
    found = segment_image(noisy(balls((side, side), centres, diameter / 2), 0.02)[None])
    assert found.diameter == pytest.approx(diameter, rel=0.3)
    assert found.table()["area"] == pytest.approx([np.pi * diameter**2 / 4] * 2, rel=0.05)


@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_nothing_gives_no_object(model):
    found = segment(noisy(np.linspace(0, 0.3, 64) * np.ones((64, 1))), model=model)
    assert (found.count, found.outlines()) == (0, {})
    assert {len(column) for column in found.table().values()} == {0}


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (50, 50), (1, 30, 30), (4, 3, 2)])
def test_a_flat_image_of_any_size_gives_no_object(shape):
    assert segment_image(np.full((1, *shape), 7.0)).count == 0


def test_the_measures_of_a_disc_and_a_square():
    image = balls((64, 120), [(30.3, 29.6)], 18)
    image[14:54, 68:108] = 1
    found = segment(noisy(np.stack([10 + image, 5 * image]), 0.05))
    table = found.table(pixel_size=0.5)
    table = {name: x[table["centroid_x"].argsort()] for name, x in table.items()}
    assert table["area"] == pytest.approx([np.pi * 81, 400], rel=0.005)
    assert table["perimeter"] == pytest.approx([np.pi * 18, 80], rel=0.02)
    assert table["centroid_y"] == pytest.approx([15.15, 16.75], abs=0.05)
    assert [table["major_axis"][0], table["minor_axis"][0]] == pytest.approx([18, 18], rel=0.01)
    assert table["mean_intensity_0"] == pytest.approx([11, 11], abs=0.03)
    assert table["total_intensity_1"][1] == pytest.approx(8000, rel=0.01)
    assert not table["touches_border"].any()
    (ring,) = found.outlines()[table["label"][0]]
    assert (ring[0] == ring[-1]).all()
    assert abs(np.hypot(*(ring - (30.3, 29.6)).T) - 18).max() < 0.2


def test_a_blur_does_not_shrink_a_small_disc():
    image = ndimage.gaussian_filter(balls((48, 48), [(23.3, 24.6)], 8), 1.2)
    assert segment_image(image[None]).table()["area"] == pytest.approx([np.pi * 64], rel=0.007)


def test_a_volume_is_measured_with_its_spacing():
    image = balls((16, 32, 52), [(15, 16, 16), (15, 16, 35)], 10, (2, 1, 1))
    found = segment(noisy(image, 0.05), spacing=(1, 0.5, 0.5), model="dms")
    table = found.table(0.5)
    assert table["volume"] == pytest.approx([4 / 3 * np.pi * 125] * 2, rel=0.04)
    assert table["surface_area"] == pytest.approx([4 * np.pi * 25] * 2, rel=0.04)
    assert table["centroid_z"] == pytest.approx([7.5, 7.5], abs=0.1)
    assert sorted(found.outlines(8)) == [1, 2]
    with pytest.raises(ValueError, match="each slice"):
        found.outlines()


def test_objects_stay_whole_across_tiles(monkeypatch):
    centres = [(y, x) for y in range(20, 200, 40) for x in range(20, 200, 40)]
    image = balls((200, 200), centres, 9)[None]
    whole = segment_image(image)
    monkeypatch.setattr(maps, "TILE", 70)
    for module in (basins, snapping):
        monkeypatch.setattr(module, "TILE_PIXELS", 50**2)
    monkeypatch.setattr(basins, "MIN_TILE_IN_HALOS", 1)
    tiled = segment_image(image)
    assert whole.count == tiled.count == 25
    assert (tiled.borders() != whole.borders()).sum() < 10


def test_frames_are_segmented_one_by_one_however_they_are_arranged():
    frames = noisy(np.stack([balls((64, 64), TOUCHING[:n], 9) for n in (1, 3)]), 0.05)
    out = dms.denoise(np.moveaxis(frames, 0, -1), 0.05, axes="YXB")
    found = segment(out)
    assert found.labels.shape == (2, 64, 64)
    assert [frame.count for frame in found] == [1, 3] == list(map(len, found.outlines()))
    assert found.table()["frame"].tolist() == [0, 1, 1, 1]
    plan = dms.fit(frames[:, None], 0.05, model="unrolled")
    assert [x.count for x in segment(plan(frames[:, None]))] == [1, 3]
    assert segment(plan(frames[1])).count == 3


def test_objects_lie_within_and_ignore_the_units():
    image, within = noisy(balls((64, 64), TOUCHING, 9), 0.02), np.indices((64, 64))[0] < 34
    assert segment(image, within=within).count == 2
    labels = segment_image(image[None]).labels
    for gain, offset in ((1e-30, 0), (1e30, 1e31), (1, 1e9)):
        assert (segment_image(gain * image[None].astype(float) + offset).labels != labels).sum() < 3


def test_hints_are_followed():
    small = [(y, x) for y in range(40, 90, 10) for x in range(40, 90, 10)]
    image = (balls((128, 128), [(60, 60)], 40) + balls((128, 128), small, 3.5))[None]
    found = segment_image(image, kind="objects", diameter=80)
    assert (found.count, found.kind, found.diameter) == (1, "objects", 80)
    assert segment_image(image, diameter=7).count > 20  # the spots, and not their disc


@pytest.mark.parametrize(
    ("hints", "message"),
    [
        ({"kind": "cells"}, "Choose from"),
        ({"diameter": -3}, "2 or more"),
        ({"diameter": float("nan")}, "2 or more"),
        ({"diameter": "large"}, "one number"),
        ({"diameter": 500}, "only 16 pixels"),
        ({"model": "dms"}, "denoised already"),
    ],
)
def test_impossible_hints_are_refused(hints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        segment(dms.SLPAM(1.0, 1.0)(torch.rand(1, 1, 16, 16)), **hints)


def test_regions_are_the_same_partition():
    out = dms.denoise(noisy(ndimage.gaussian_filter(balls((64, 64), TOUCHING, 11), 1)))
    assert torch.equal(dms.regions(out) > 1, segment(out).labels > 0)
    assert dms.regions(out).max() == 4
