"""Each model gives the same result through every front end."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import torch

import dms_torch as dms
from dms_torch.cli import inputs, main
from dms_torch.napari import work
from dms_torch.napari.layers import Settings, Source, View
from tests.scenes import photograph


class Case(NamedTuple):
    noisy: np.ndarray
    axes: str
    within: np.ndarray | None = None


@cache
def case(name):
    generator = torch.Generator().manual_seed(0)

    def noisy(clean, sigma=0.05):
        return (clean + sigma * torch.randn(clean.shape, generator=generator)).numpy()

    picture = dms.ellipses((40, 48)).image[0]
    if name == "bleaching stack":
        light = torch.tensor([1.0, 0.3, 0.1]).view(3, 1, 1)
        return Case(noisy(light * picture, 0.05 * light.sqrt()), "BYX")
    if name == "sparse counts":
        return Case(torch.poisson(3 * picture**4, generator).numpy(), "YX")
    if name == "colour within a mask":
        within = np.pad(np.ones((30, 36), bool), ((4, 6), (2, 10)))
        return Case(noisy(picture[..., None] * torch.tensor([1.0, 0.8, 0.5])), "YXC", within)
    if name == "bands":
        pictures = torch.cat([photograph(48)[0], photograph(48)[0].mT])
        spectra = torch.rand(10, 2, generator=generator)
        return Case(noisy(torch.tensordot(spectra, pictures, 1), 0.03), "CYX")
    if name == "volume":
        return Case(noisy(dms.cells((8, 24, 24), 3).image[0]), "ZYX")
    return Case(noisy(picture[:24, :32].expand(12, -1, -1)), "TYX")


@cache
def python(name, model):
    noisy, axes, within = case(name)
    out = dms.denoise(noisy, axes=axes, model=model, within=within)
    return out.image.numpy(), out.contours.numpy()


def plan(name, model, monkeypatch, lazily=False):
    noisy, axes, within = case(name)
    frames, results = noisy if axes[0] == "B" else [noisy], []
    for frame in frames:
        dms.fit(frame, axes=axes.lstrip("B"), model=model, within=within).save("plan")
        loaded = dms.Plan.load("plan")
        out = loaded.apply(frame) if lazily else loaded(frame)
        results.append((np.asarray(out.image), np.asarray(out.contours)))
    return map(np.stack, zip(*results, strict=True))


def lazy_plan(name, model, monkeypatch):
    return plan(name, model, monkeypatch, lazily=True)


def command(name, model, monkeypatch):
    noisy, axes, within = case(name)
    np.save("noisy.npy", noisy)
    flags = ["--axes", axes, "--model", model, "--contours"]
    if within is not None:
        np.save("within.npy", within)
        flags += ["--within", "within.npy"]
    assert main(["denoise", "noisy.npy", "-o", "out.npy", *flags]) == 0
    contours = dms.read_image(f"out.contours.{'tif' if axes[0] in 'BTZC' else 'png'}")
    return np.load("out.npy"), contours.pixels[: 1 if name == "bands" else None] > 0


def streaming_command(name, model, monkeypatch):
    monkeypatch.setattr(inputs, "LARGE_FILE", 0)
    return command(name, model, monkeypatch)


def viewer(name, model, monkeypatch, lazily=False):
    import dask.array as da

    noisy, axes, within = case(name)
    if name == "bands":
        pytest.skip("only an RGB layer has channels")
    scale = (1.0,) * len(axes.rstrip("C"))
    data = da.from_array(noisy) if lazily else noisy
    source = Source([data], "C" in axes, scale, within, "within")
    settings = Settings(model, "Z" in axes, "T" in axes, None)
    fitted = work.fitted_to(source, settings, View(0, (slice(0, 1),) * len(scale)), print)
    layers = work.results(fitted, source, (), print)
    return np.asarray(layers["denoised"][0]), np.asarray(layers["contours"][0]) > 0


def lazy_viewer(name, model, monkeypatch):
    return viewer(name, model, monkeypatch, lazily=True)


@pytest.mark.filterwarnings("ignore::dms_torch.NoiseWarning")
@pytest.mark.parametrize(
    "front_end", [plan, lazy_plan, command, streaming_command, viewer, lazy_viewer]
)
@pytest.mark.parametrize("model", ["dms", "unrolled"])
@pytest.mark.parametrize(
    "name", ["bleaching stack", "sparse counts", "colour within a mask", "volume", "movie", "bands"]
)
def test_a_front_end_agrees_with_denoise(name, model, front_end, monkeypatch):
    (image, contours), noisy = python(name, model), case(name).noisy
    own_image, own_contours = front_end(name, model, monkeypatch)
    removed = np.std(noisy - image)
    assert removed > 0.01
    assert np.abs(own_image.reshape(image.shape) - image).max() < 1e-3 * removed
    assert np.mean(own_contours.reshape(contours.shape) != contours) < 1e-3
