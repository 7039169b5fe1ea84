"""Whole jobs, with nothing given but the image, beside their peers."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

import dms_torch as dms
from dms_torch.model.blur import as_kernel
from experiments import peers
from experiments.benchmark.processes import other_checkout
from experiments.benchmark.setting import DEVICES, SIGMA, Setting, balls, square
from experiments.benchmark.solver import fixed
from experiments.measures import add_noise
from experiments.tables import Row, show
from experiments.timing import Slow, measure, on_threads

Method = Callable[[Tensor], Tensor]
BLOCK_MATCHING = "bm3d, given σ", "bm4d, given σ"


def _denoise(**options: Any) -> Method:
    return lambda noisy: dms.denoise(noisy, **options).image


def _ours(**options: Any) -> dict[str, Method]:
    return {"D-MS": _denoise(**options), "network": _denoise(model="unrolled", **options)}


def _one_by_one(
    setting: Setting,
    title: str,
    methods: Mapping[str, Method],
    noisy: Tensor,
    clean: Tensor,
    also_on_one_thread: Collection[str] = (),
) -> None:
    def through(method: Method, images: Tensor) -> Tensor:
        return torch.cat([method(image) for image in images.split(1)])

    calls: dict[str, Callable[[], Tensor]] = {}
    for name, method in methods.items():
        calls[name] = partial(through, method, noisy)
        if name in BLOCK_MATCHING:
            corner = noisy[(slice(1), slice(None), *[slice(16)] * (noisy.ndim - 2))]
            calls[name] = Slow(calls[name], partial(method, corner))
    rows = setting.compare(calls, clean, also_on_one_thread)
    show(f"{title}, one at a time from shape {tuple(noisy.shape)}", rows)


def denoisers(setting: Setting) -> None:
    noisy = add_noise(setting.clean, SIGMA, seed=0)
    methods: dict[str, Method] = {
        'D-MS, noise="white"': _denoise(noise="white"),
        'D-MS, noise="auto"': _denoise(),
        'network, noise="white"': _denoise(noise="white", model="unrolled"),
        'network, noise="auto"': _denoise(model="unrolled"),
        "self-tuned total variation": peers.self_tuned_tv,
        "non-local means, given σ": partial(peers.non_local_means, sigma=SIGMA),
    }
    with ExitStack() as stack:
        if setting.against:
            other = stack.enter_context(other_checkout(setting.against))
            methods["the other checkout: D-MS"] = partial(other, model="dms")
            methods["the other checkout: network"] = partial(other, model="unrolled")
        singles = list(methods)
        if peers.HAS_BM3D and not setting.quick:
            methods[BLOCK_MATCHING[0]] = partial(peers.bm3d, sigma=SIGMA)
        _one_by_one(setting, f"White noise, σ = {SIGMA}", methods, noisy, setting.clean, singles)
    if "cuda" in DEVICES:
        calls = {name: partial(method, noisy.cuda()) for name, method in _ours().items()}
        show("The same as one batch, cuda", setting.compare(calls, setting.clean.cuda()))


def _microscopy(setting: Setting) -> tuple[str, Tensor, Tensor]:
    """Three of FMD's frames with their means, or else photographs with simulated photon noise."""
    folder = setting.data / "real" / "FMD" if setting.data else None
    if folder is None or not folder.is_dir() or setting.quick:
        clean = setting.clean[:3]
        counts = torch.poisson(50 * clean, torch.Generator().manual_seed(0))
        return "Simulated photon noise", add_noise(counts / 50, 0.02, seed=0), clean
    names = sorted(path.name for path in (folder / "noisy").iterdir())[::16]
    noisy, clean = (
        torch.cat([torch.tensor(dms.read_image(folder / kind / x).pixels[:, :1]) for x in names])
        for kind in ("noisy", "clean")
    )
    return "Real noise (FMD)", noisy / 255, clean / 255


def real_noise(setting: Setting) -> None:
    title, noisy, clean = _microscopy(setting)
    methods = {**_ours(), "self-tuned total variation": peers.self_tuned_tv}
    _one_by_one(setting, title, methods, noisy, clean, list(methods))


def deblurring(setting: Setting) -> None:
    kernel, sigma = as_kernel(1.6)[0], 0.01
    margin = len(kernel) // 2
    # Only what a real camera would see: the pixels whose whole blur lies within the photograph.
    blurred = torch.nn.functional.conv2d(setting.clean[:2], kernel.float()[None, None])
    methods: dict[str, Method] = {
        "network, without the blur": _denoise(model="unrolled"),
        **_ours(blur=kernel),
        "self-tuned Wiener": partial(peers.self_tuned_wiener, kernel=kernel),
    }
    clean = setting.clean[:2, :, margin:-margin, margin:-margin]
    title = f"A Gaussian blur of 1.6 pixels, σ = {sigma}"
    _one_by_one(setting, title, methods, add_noise(blurred, sigma, seed=0), clean)


def filling(setting: Setting) -> None:
    clean, sigma = setting.clean[:2], 0.03
    measured = add_noise(0 * clean[0, 0], 1, seed=1) > 0
    methods: dict[str, Method] = {
        **{f"{name}, nothing missing": method for name, method in _ours().items()},
        **_ours(mask=measured),
        "biharmonic": partial(peers.biharmonic, measured=measured),
    }
    title = f"Half the pixels missing, σ = {sigma}"
    _one_by_one(setting, title, methods, add_noise(clean, sigma, seed=0), clean)


def volumes(setting: Setting) -> None:
    clean = balls(setting.pick(64, 20))
    methods = {**_ours(spacing=(1, 1, 1)), "self-tuned total variation": peers.self_tuned_tv}
    if peers.HAS_BM4D and not setting.quick:
        methods[BLOCK_MATCHING[1]] = partial(peers.bm4d, sigma=SIGMA)
    _one_by_one(setting, f"A volume, σ = {SIGMA}", methods, add_noise(clean, SIGMA, seed=0), clean)


def kinds(setting: Setting) -> None:
    side = setting.pick(512, 40)
    photograph, wave = square(side), torch.linspace(0, 3, side).sin()
    name, real, _ = _microscopy(setting)
    images = {
        "a photograph": add_noise(photograph, SIGMA, seed=0),
        "flat": add_noise(0 * photograph + 0.5, 0.01, seed=0),
        "very smooth": add_noise((wave * wave[:, None]).expand_as(photograph), SIGMA, seed=0),
        "pure noise": add_noise(0 * photograph, 1, seed=0),
        name: real[:1],
    }
    rows: list[Row] = [{"image": name} for name in images]
    for noise in ("auto", "white"):
        calls = [partial(_denoise(noise=noise), image) for image in images.values()]
        results = measure(*calls, budget=setting.budget / 2)
        each = [x.seconds / y.numel() for x, y in zip(results, images.values(), strict=True)]
        for row, taken in zip(rows, each, strict=True):
            row |= {f"{noise}: ns a pixel": 1e9 * taken, f"{noise}: ratio": taken / each[0]}
    show(f"denoise by kind of image, {side}×{side}", rows)


def scaling(setting: Setting) -> None:
    (small, large), threads = setting.pick((512, 4096), (32, 64)), torch.get_num_threads()
    images, count = {x: add_noise(square(x), SIGMA, seed=0) for x in (small, large)}, 20
    cases = (small, threads), (large, threads), (large, 1)
    solves = [on_threads(n, fixed(images[side], count)) for side, n in cases]
    blinds = [on_threads(n, partial(_denoise(), images[side])) for side, n in cases]
    results = (measure(*calls, budget=setting.budget) for calls in (solves, blinds))
    rows: list[Row] = [
        {
            "side": side,
            "threads": n,
            "solver, ns a pixel an iteration": 1e9 * solve.seconds / side**2 / count,
            "denoise, ns a pixel": 1e9 * blind.seconds / side**2,
            "denoise, peak bytes a pixel": blind.peak_bytes / side**2,
        }
        for (side, n), solve, blind in zip(cases, *results, strict=True)
    ]
    show("One large image", rows)


def frames(setting: Setting) -> None:
    large, side, count = setting.pick((4096, 128, 1000), (64, 32, 3))
    image = add_noise(square(large), SIGMA, seed=0)
    stack = image.unfold(2, side, side).unfold(3, side, side).reshape(-1, 1, side, side)[:count]
    plan = dms.fit(image)
    inputs = {f"one {large}×{large} image": image, f"{count} frames of {side}×{side}": stack}
    results = measure(*(partial(plan, x) for x in inputs.values()), budget=setting.budget)
    each = [x.seconds / y.numel() for x, y in zip(results, inputs.values(), strict=True)]
    rows: list[Row] = [
        {"input": name, "ns a pixel": 1e9 * taken, "ratio": taken / each[0]}
        for name, taken in zip(inputs, each, strict=True)
    ]
    show("Applying a plan", rows)
