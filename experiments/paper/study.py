"""What the parts share: the sizes, the two geometries, and a folder that keeps finished work."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

import dms_torch as dms
from dms_torch.io.atomic import atomic_file
from experiments import tables
from experiments.measures import add_noise

SIGMAS = (0.01, 0.03, 0.05, 0.07, 0.1)
SIGMA = 0.05
ELLIPSE_JUMP = 0.03
"""The authors publish no contours. Their ellipse's shading stays below this between neighbours."""
FRAME = 3
"""That image also has faint lines along its sides, this many pixels deep, which are no contours."""
_FORMAT_VERSION = 1

Arrays = dict[str, np.ndarray]


class Study:
    def __init__(
        self, folder: Path, data: Path | None, device: torch.device, quick: bool, seed: int
    ) -> None:
        if data and not data.is_dir():
            raise ValueError(f"{data} is not a folder. Pass the one that holds BSD68 as --data.")
        self.folder, self.data, self.device = folder, data, device
        self.quick, self.seed = quick, seed
        self.side, self.grid, self.draws = (40, 7, 2) if quick else (128, 40, 10)
        self.ellipse_file = next(data.glob("ellipse-128.pgm"), None) if data and not quick else None
        self._claim_folder()

    def _claim_folder(self) -> None:
        settings = {"version": _FORMAT_VERSION, "quick": self.quick, "seed": self.seed}
        settings["authors' ellipse"] = self.ellipse_file is not None
        path = self.folder / "work" / "settings.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and json.loads(path.read_text()) != settings:
            raise ValueError(
                f"{self.folder} holds work with other settings, {path.read_text()}. "
                "Repeat those, or choose another --output."
            )
        with atomic_file(path) as file:
            file.write(json.dumps(settings).encode())

    @cached_property
    def geometries(self) -> dict[str, tuple[Tensor, Tensor]]:
        """Each clean image and its contours, as ``(1, 1, H, W)``."""
        tqdm.write("The losange is generated: the paper's is unpublished, so its figures differ.")
        image, contours = dms.ellipses(self.side)
        if self.ellipse_file:
            picture = dms.read_image(self.ellipse_file)
            image = torch.from_numpy(picture.pixels[0]) / (picture.peak or 255)
            down, right = image.diff(dim=-2)[:, FRAME:-FRAME], image.diff()[..., FRAME:-FRAME]
            jumps = pad(down, (0, 0, FRAME, FRAME + 1)), pad(right, (FRAME, FRAME + 1))
            contours = torch.maximum(*map(torch.abs, jumps)) > ELLIPSE_JUMP
        else:
            tqdm.write("The authors' ellipse-128.pgm is not in use: the ellipse is generated too.")
        pairs = {"losange": dms.losange(self.side), "ellipse": (image, contours)}
        return {
            k: (x[None].to(self.device), y[None].to(self.device)) for k, (x, y) in pairs.items()
        }

    def noisy(self, geometry: str, sigma: float, draws: int = 1) -> Tensor:
        """The same first draws in every part."""
        clean, first = self.geometries[geometry][0], 1000 * self.seed + round(1e5 * sigma)
        return torch.cat([add_noise(clean, sigma, first + draw) for draw in range(draws)])

    def remember(
        self, name: str, compute: Callable[..., dict[str, Any]], *arguments: Any
    ) -> Arrays:
        """``compute(self, *arguments)``, unless an earlier run finished it."""
        path = self.folder / "work" / f"{name}.npz"
        if not path.exists():
            found = compute(self, *arguments).items()
            arrays: Any = {k: np.asarray(x.cpu() if isinstance(x, Tensor) else x) for k, x in found}
            with atomic_file(path) as file:
                np.savez(file, **arrays)
        with np.load(path) as stored:
            return dict(stored)

    def table(self, name: str, rows: list[tables.Row], show: bool = True) -> None:
        tables.write_csv(self.folder / f"{name}.csv", rows)
        if show:
            tables.show(f"{name}.csv", rows)

    def figure(self, name: str, figure: Figure) -> None:
        with atomic_file(self.folder / f"{name}.png") as file:
            figure.savefig(file, format="png", dpi=100)
