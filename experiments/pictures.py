"""Draw the pictures that open the manual's pages.

    bash .ci/display python -m experiments.pictures

Only the viewer's needs a display, and the napari extra. The photographs come with scikit-image:
the cat is CC0, by Stéfan van der Walt, and the tissue has no known copyright restrictions.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps, font_manager
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from skimage import data
from torch import Tensor

import dms_torch as dms
from dms_torch.pipeline.regions import regions
from experiments.measures import add_noise, psnr

Panels = dict[str, Any]
"""Images ``(H, W)`` or ``(C, H, W)`` with white at 1, by their captions."""

SIDE, GAP, CAPTION = 224, 6, 24
ORANGE = 1.0, 0.45, 0.0


def microscope(side: int) -> Panels:
    stain = 1 - _crop(data.immunohistochemistry(), side, 250, 40).mean(0, keepdim=True)
    instrument = dms.Microscope(photons=25, read_sigma=0.02, correlation="scan")
    noisy, truth = (x[0] for x in dms.simulate_noise(1.3 * stain[None] ** 2, instrument, seed=0))
    return _compared(noisy, truth, "25 photons at white") | {"Truth": truth}


def photograph(side: int) -> Panels:
    camera = dms.Camera(photons=150, chroma_radius=1, jpeg_quality=95)
    noisy, truth = (x[0] for x in dms.simulate_noise(_cat(side)[None], camera, seed=0))
    return _compared(noisy, truth, "Simulated camera") | {"Truth": truth}


def restoration(side: int) -> Panels:
    clean = _cat(side).mean(0, keepdim=True) * 1.4
    blurred = add_noise(torch.from_numpy(gaussian_filter(clean.numpy(), (0, 1.6, 1.6))), 0.005, 0)
    measured = torch.rand(side, side, generator=torch.Generator().manual_seed(0)) < 0.5
    holed = add_noise(clean, 0.02, 0) * measured
    return {
        "Blurred": blurred,
        "Deblurred by the network": dms.denoise(blurred, blur=1.6, model="unrolled").image,
        "Half the pixels missing": holed,
        "Filled by the network": dms.denoise(holed, mask=measured, model="unrolled").image,
    }


def volume(side: int) -> Panels:
    clean = dms.cells([side // 3] * 3, count=20).image[0]
    noisy = add_noise(clean, 0.06, 0)
    slices = dms.fit(noisy[:, None])(noisy[:, None]).image[:, 0]
    out = dms.denoise(noisy, spacing=(1, 1, 1))
    panels = _scored({"Noisy": noisy, "Slice by slice": slices, "In 3-D": out.image}, clean)
    panels["Its surfaces"] = _outlined(out.image[None], out.contours)
    return {name: x[..., len(clean) // 2, :] for name, x in panels.items()}


def large_data(side: int) -> Panels:
    import dask.array as da

    noisy = add_noise(dms.cells((4 * side, 4 * side), count=60).image[0], 0.15, 0)
    plan = dms.fit(noisy[:side, :side])
    lazy = plan.apply(da.from_array(noisy.numpy(), side)).image
    under_way, blocks = noisy.numpy().copy(), da.core.slices_from_chunks(lazy.chunks)
    done = lazy.compute()
    for block in blocks[: len(blocks) * 5 // 8]:
        under_way[block] = done[block]
    panels = {"Fit on a sample": noisy[:side, :side], "Apply to blocks": under_way[::4, ::4]}
    corner = tuple(slice(max(0, x.stop - side // 2), x.stop + side // 2) for x in blocks[0])
    return panels | {"Result": done[::4, ::4], "Where four blocks meet": done[corner]}


def layer(side: int) -> Panels:
    clean = dms.ellipses(side).image[None]
    noisy = add_noise(clean, 0.08, 0)
    beta = torch.logspace(-1, 1.3, side).expand_as(clean).clone().requires_grad_()
    image = dms.DMSLayer(1.0, 0.03, iterations=100)(noisy, beta=beta).image
    (image - clean).square().sum().backward()
    assert beta.grad is not None
    slope = (beta * beta.grad).detach()[0, 0]
    return {
        "Input": noisy[0],
        "A map of β": (beta[0].detach().log10() + 1) / 2.3,
        "Output": image[0].detach(),
        "∂ error / ∂ log β": _coloured(0.5 + slope / slope.std() / 4, "RdBu_r"),
    }


def labelled(side: int) -> Panels:
    noisy = add_noise(dms.cells((side, side), count=24).image, 0.05, 0)
    out = dms.denoise(noisy)
    labels = regions(out)
    return {
        "Noisy": noisy,
        "Denoised": out.image,
        "Contours": _outlined(out.image, out.contours),
        f"{int(labels.max())} regions": _coloured(labels * 0.618 % 1, "turbo"),
    }


def viewer(path: Path) -> None:
    """The plugin on its own sample, after one press of the button."""
    import napari
    from qtpy.QtWidgets import QApplication

    window = napari.Viewer()
    window.window.resize(1200, 920)
    window.open_sample("dms-torch", "frame")
    _, panel = window.window.add_plugin_dock_widget("dms-torch", "Denoise")
    panel.extras["removed"].setChecked(True)
    panel.denoise()
    while QApplication.processEvents() or panel.runner.task:
        time.sleep(0.05)
    # Half of the result, to show the noise beside it.
    for result in window.layers[1:]:
        result.data = result.data[:, : result.data.shape[1] * 5 // 8]
    for _ in range(20):  # until the panel has made room for its plot
        QApplication.processEvents()
        time.sleep(0.05)
    window.reset_view()
    _save(Image.fromarray(window.screenshot(canvas_only=False, flash=False)[..., :3]), path)
    window.close()


STRIPS: dict[str, Callable[[int], Panels]] = {
    "microscope": microscope,
    "photograph": photograph,
    "restoration": restoration,
    "volume": volume,
    "large-data": large_data,
    "layer": layer,
    "regions": labelled,
}


def _crop(pixels: np.ndarray, side: int, top: int, left: int) -> Tensor:
    return torch.tensor(pixels[top : top + side, left : left + side]).movedim(-1, 0) / 255


def _cat(side: int) -> Tensor:
    return _crop(data.chelsea(), side, 60, 125)


def _compared(noisy: Tensor, truth: Tensor, caption: str) -> Panels:
    plain, network = (dms.denoise(noisy, model=model).image for model in ("dms", "unrolled"))
    return _scored({caption: noisy, "Plain D-MS": plain, "Network": network}, truth)


def _scored(panels: Panels, truth: Tensor) -> Panels:
    return {f"{name}, {psnr(x[None], truth[None]).item():.1f} dB": x for name, x in panels.items()}


def _outlined(grey: Tensor, contours: Tensor) -> Tensor:
    return torch.cat([torch.where(contours, level, grey) for level in ORANGE])


def _coloured(values: Tensor, colours: str) -> np.ndarray:
    return np.moveaxis(colormaps[colours](values.clamp(0, 1).numpy())[..., :3], -1, 0)


def _strip(panels: Panels) -> Image.Image:
    font = ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 13)
    sheet = Image.new("RGB", (len(panels) * (SIDE + GAP) - GAP, SIDE + CAPTION), "white")
    for index, (caption, values) in enumerate(panels.items()):
        planes = np.broadcast_to(np.asarray(values), (3, *values.shape[-2:]))
        pixels = (255 * np.moveaxis(planes, 0, -1).clip(0, 1)).round().astype(np.uint8)
        left = index * (SIDE + GAP)
        sheet.paste(
            Image.fromarray(pixels).resize((SIDE, SIDE), Image.Resampling.NEAREST), (left, 0)
        )
        ImageDraw.Draw(sheet).text((left + SIDE / 2, SIDE + 4), caption, "black", font, "ma")
    return sheet


def _save(picture: Image.Image, path: Path) -> None:
    """Grey ones in a third of the space. A palette would add false contours to the others."""
    pixels = np.asarray(picture)
    (picture.convert("L") if (pixels == pixels[..., :1]).all() else picture).save(
        path, optimize=True
    )
    print(path)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.pictures", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default="docs/images")
    parser.add_argument("--only", choices=[*STRIPS, "viewer"], action="append")
    parser.add_argument("--quick", action="store_true", help="tiny inputs, to see that it runs")
    args = parser.parse_args(arguments)
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.only or [*STRIPS, "viewer"]:
        if name == "viewer":
            viewer(args.output / "viewer.png")
        else:
            _save(_strip(STRIPS[name](64 if args.quick else SIDE)), args.output / f"{name}.png")


if __name__ == "__main__":
    main()
