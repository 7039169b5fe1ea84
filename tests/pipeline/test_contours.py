import json
from dataclasses import asdict

import numpy as np
import pytest
import torch
from scipy import ndimage

import dms_torch as dms
from dms_torch.datasets.phantoms import _outlines
from dms_torch.model.differences import contours_of
from dms_torch.model.lattice import as_lattice
from dms_torch.pipeline.contours import Contours
from experiments.measures import add_noise, jaccard

both_models = pytest.mark.parametrize("model", ["dms", "unrolled"])


def contours(noisy, **options):
    return dms.denoise(noisy, **options).contours


def ball(shape, radius, blur, steps=None):
    """A blurred disc or ball, and each pixel's signed distance from its border."""
    grid = np.indices(shape).T + 0.5 - np.array(shape) / 2
    away = np.linalg.norm(grid * (steps or 1), axis=-1).T - radius
    return torch.tensor(1 / (1 + np.exp(1.7 * away / blur))).float()[None], away


@both_models
@pytest.mark.parametrize(("blur", "sigma"), [(1, 0.01), (2, 0.3), (4, 0.03)])
def test_a_soft_edge_gets_one_thin_closed_contour(model, blur, sigma):
    clean, away = ball((72, 72), 22, blur)
    marks = contours(add_noise(clean, sigma, 0), model=model)[0].numpy()
    assert abs(away[marks]).max() < 3
    assert 0.8 < marks.sum() / _outlines(torch.tensor(away < 0).long()).sum() < 1.05
    assert ndimage.distance_transform_edt(~marks)[abs(away) < 0.5].max() < 3


@both_models
@pytest.mark.parametrize("slope", [0, 1])
def test_noise_and_shading_get_none(model, slope):
    shading = slope * torch.linspace(0, 1, 96).square().expand(1, 96, 96)
    assert not contours(add_noise(shading, 0.05, 0), model=model).any()


def test_a_wall_is_marked_once_along_its_middle():
    wall = torch.exp(-((torch.arange(48) - 20.5) ** 2) / 3).expand(1, 48, 48)
    assert contours(add_noise(wall, 0.02, 0))[0].sum(0).nonzero().flatten().tolist() == [20]


@both_models
def test_sharp_contours_stay_exact(model):
    clean, true = dms.cells((64, 64), 6)
    assert jaccard(contours(add_noise(clean, 0.03, 0), model=model), true) > 0.97


def test_a_soft_surface_is_found_with_the_spacing():
    clean, away = ball((16, 36, 36), 11, 1.5, (2, 1, 1))
    marks = contours(add_noise(clean, 0.05, 0), spacing=(2, 1, 1))[0].numpy()
    assert abs(away[marks]).max() < 3
    assert ndimage.distance_transform_edt(~marks)[abs(away) < 0.5].max() < 2


def test_each_channel_may_have_its_own():
    clean, away = ball((48, 48), 14, 2)
    marks = contours(add_noise(torch.cat([clean, 0 * clean]), 0.03, 0), shared_edges=False)
    assert marks[0].sum() > 70 and abs(away[marks[0]]).max() < 2
    assert not marks[1].any()


def test_it_is_local_and_follows_the_units():
    noisy = add_noise(ball((96, 96), 30, 2)[0], 0.1, 0)[None]
    solution, lattice = dms.SLPAM(5.0, 0.01)(noisy), as_lattice(None)

    def marks(gain, offset, window=...):
        noise = dms.NoiseModel(0.1 * abs(gain))
        fitted = Contours.fitted(gain * noisy + offset, noise, lattice)
        assert Contours(**json.loads(json.dumps(asdict(fitted)))) == fitted
        image, edges = (gain * solution.image + offset)[window], solution.edges[window]
        part = solution._replace(image=image, edges=edges)
        return contours_of(fitted.edges(part, lattice)), fitted.halo

    whole, halo = marks(1, 0)
    assert whole.sum() > 150
    assert all((marks(*units)[0] != whole).sum() < 3 for units in [(-1e20, 3e20), (1e-20, 0)])
    assert torch.equal(marks(1, 0, np.s_[..., 11:])[0][..., halo:], whole[..., 11 + halo :])


def test_a_large_batch_gets_the_same_contours_in_pieces(monkeypatch):
    noisy = dms.cells((96, 130), 9).image + 0.05 * torch.randn(3, 1, 96, 130)
    plan = dms.fit(noisy)
    whole = plan(noisy).edges
    monkeypatch.setattr("dms_torch.pipeline.contours.TILE_SIDES", {2: 40})
    monkeypatch.setattr("dms_torch.pipeline.contours.VALUES_AT_ONCE", 1)
    assert (whole > 0.5).sum() > 500
    assert ((plan(noisy).edges - whole).abs() > 1e-3).float().mean() < 1e-4
