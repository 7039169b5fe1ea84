"""What the parts of the benchmark share: the inputs, and the table that compares calls."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import pywt.data
import torch
from torch import Tensor

import dms_torch as dms
from experiments.measures import psnr
from experiments.tables import Row
from experiments.timing import measure, on_threads

SIGMA = 0.05
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]

Choice = TypeVar("Choice")


class Setting(NamedTuple):
    clean: Tensor
    data: Path | None
    against: Path | None
    quick: bool

    def pick(self, full: Choice, quick: Choice) -> Choice:
        return quick if self.quick else full

    @property
    def budget(self) -> float:
        """Seconds to spend on each call."""
        return self.pick(2.0, 0.0)

    def compare(
        self,
        calls: Mapping[str, Callable[[], Tensor]],
        clean: Tensor,
        also_on_one_thread: Collection[str] = (),
    ) -> list[Row]:
        """A row for each call. The ratios are to the first."""
        singles = [name for name in calls if name in also_on_one_thread]
        runs = [*calls.values(), *(on_threads(1, calls[name]) for name in singles)]
        results = measure(*runs, budget=self.budget, device=clean.device.type)
        rows: dict[str, Row] = {}
        for name, result in zip(calls, results, strict=False):
            rows[name] = {
                "method": name,
                "ms an image": 1e3 * result.seconds / len(clean),
                "ratio": result.seconds / results[0].seconds,
                "PSNR": psnr(result.value.reshape(clean.shape), clean).mean(),
                "peak MB": round(result.peak_bytes / 1e6, 1),
            }
        for name, result in zip(singles, results[len(calls) :], strict=True):
            rows[name]["one thread: ms"] = 1e3 * result.seconds / len(clean)
            rows[name]["one thread: ratio"] = result.seconds / results[len(calls)].seconds
            rows[name]["gain from threads"] = (
                rows[name]["one thread: ms"] / rows[name]["ms an image"]
            )
        return list(rows.values())


def photographs(data: Path | None) -> Tensor:
    """Six clean 321×481 images: every twelfth of BSD68, or else crops of PyWavelets' own."""
    if data:
        dataset = dms.BSD(data, "bsd68")
        images = [dataset[index][0] for index in range(0, 68, 12)]
        return torch.stack([x if x.shape[1] < x.shape[2] else x.mT for x in images])
    whole = [torch.from_numpy(getattr(pywt.data, x)() / 255) for x in ("camera", "ascent", "aero")]
    return torch.stack([x[None, top : top + 321, :481] for x in whole for top in (0, 191)]).float()


def square(side: int) -> Tensor:
    """PyWavelets' 512×512 photograph, cut or repeated to ``(1, 1, side, side)``."""
    tile, count = torch.from_numpy(pywt.data.camera() / 255).float(), -(-side // 512)
    return tile.repeat(1, 1, count, count)[..., :side, :side].contiguous()


def balls(side: int) -> Tensor:
    """Two shaded balls on a slope, as ``(1, 1, side, side, side)``."""
    x = torch.linspace(-1, 1, side)
    z, y = x[:, None, None], x[:, None]
    volume = 0.2 + 0.05 * (x + y + z)
    for centre, radius, step in ((-0.2, 0.7, 0.3), (0.35, 0.45, 0.25)):
        inside = (x - centre) ** 2 + (y - centre) ** 2 + (z - centre) ** 2 < radius**2
        volume += inside * (step + 0.1 * y)
    return volume[None, None]
