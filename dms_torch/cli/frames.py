"""Denoising the frames of one file, as the arguments ask."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from dms_torch.cli.overlay import to_bytes
from dms_torch.io.conversion import quantise, white_of
from dms_torch.io.files import MAX_PIXELS, read_image
from dms_torch.io.picture import Picture
from dms_torch.pipeline.arrays import as_floats
from dms_torch.pipeline.denoising import Denoised, denoise
from dms_torch.progress import progress_bar
from dms_torch.solver.modules import MAX_ITER

_LEAST_INTEGER_SIGMA = 0.29
"""Rounding to whole numbers leaves this much noise, so a smaller σ must be a share of white."""


class Frame(NamedTuple):
    """``pixels`` has the file's dtype. ``maps`` holds 8-bit contours, and any boundaries."""

    pixels: np.ndarray
    maps: dict[str, np.ndarray]
    record: dict[str, Any]


class FrameDenoiser:
    """With ``--tune-once`` it keeps one tuning for each kind of frame.

    That tuning comes from the first of all the ``sources`` that suits, so it is the same in every
    process and in a resumed run.
    """

    def __init__(
        self, args: argparse.Namespace, device: torch.device, sources: Sequence[Path]
    ) -> None:
        self.args, self.device, self.sources = args, device, sources
        self.tunings: dict[object, Denoised | None] = {}

    def read(self, path: Path) -> Picture:
        return read_image(path, max_pixels=int(self.args.max_pixels or MAX_PIXELS))

    def frames(self, picture: Picture) -> Iterator[Frame]:
        for number, pixels in enumerate(progress_bar(picture.pixels, desc="Frames")):
            start = time.perf_counter()
            shared = self._shared_tuning(_kind(picture, number)) if self.args.tune_once else None
            tuned = shared or self._tune(pixels, picture)
            out: Any = shared.solver(self._tensor(pixels)) if shared else tuned
            # The network may overshoot, which would take 12-bit data out of its range.
            image = out.image.clamp(float(pixels.min()), float(pixels.max())).cpu().numpy()
            maps = {"contours": out.contours.cpu().numpy() * np.uint8(255)}
            if self.args.boundaries:
                maps["boundaries"] = to_bytes(out.boundaries.float().cpu().numpy())
            record = _record(tuned, out)
            record["time_seconds"] = round(time.perf_counter() - start, 4)
            restored = quantise(image, pixels.dtype, picture.peak) if tuned.sigma else pixels
            yield Frame(restored, maps, record)

    def _tensor(self, pixels: np.ndarray) -> torch.Tensor:
        return as_floats(pixels).to(self.device)

    def _tune(self, pixels: np.ndarray, picture: Picture) -> Denoised:
        sigma = self.args.sigma
        if sigma and sigma < _LEAST_INTEGER_SIGMA and pixels.dtype.name in ("uint8", "uint16"):
            sigma *= white_of(picture)
        options = {name: getattr(self.args, name) for name in ("preset", "seed", "model")}
        return denoise(self._tensor(pixels), sigma, channel_axis=0, **options)

    def _shared_tuning(self, kind: object) -> Denoised | None:
        if kind not in self.tunings:
            self.tunings[kind] = next((x for x in self._tunings_of(kind) if _has_noise(x)), None)
        return self.tunings[kind]

    def _tunings_of(self, kind: object) -> Iterator[Denoised]:
        for source in self.sources:
            try:
                picture = self.read(source)
                for number, pixels in enumerate(picture.pixels):
                    if _kind(picture, number) == kind:
                        yield self._tune(pixels, picture)
            except (ValueError, OSError):
                continue  # the file's own job reports it


def _kind(picture: Picture, frame: int) -> object:
    """Frames of another depth, or from another of a microscope's channels, have another noise."""
    channel = picture.frame_channels[frame] if picture.frame_channels else 0
    return picture.pixels.dtype, picture.pixels.shape[1], white_of(picture), channel


def _has_noise(out: Denoised) -> bool:
    return bool(out.sigma > 0 and (out.beta is None or out.beta > 0))


def _record(tuned: Denoised, out: Any) -> dict[str, Any]:
    """A frame solved with another's tuning has no risk of its own."""
    values = {name: getattr(tuned, name) for name in ("sigma", "beta", "lam")}
    values["risk"] = tuned.risk if out is tuned else None
    values |= {
        name: getattr(out, name, getattr(tuned, name)) for name in ("iterations", "converged")
    }
    if values["converged"] is not None and not values["converged"]:
        warnings.warn(f"The solver had not settled after {MAX_ITER} iterations.", stacklevel=1)
    return {name: None if value is None else value.item() for name, value in values.items()}
