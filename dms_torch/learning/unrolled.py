"""SL-PAM unrolled into a network."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch import checks
from dms_torch.learning.boundaries import LEVELS, BoundaryHead
from dms_torch.learning.padding import mirror_to_multiple
from dms_torch.learning.stages import DifferenceStage, FilterStage, FilterState, Surroundings
from dms_torch.learning.storage import load_tensors, save_tensors
from dms_torch.learning.tiles import in_tiles
from dms_torch.model.differences import contours_of, differences
from dms_torch.noise.sigma import estimate_sigma
from dms_torch.solver.iteration import State
from dms_torch.solver.modules import Numbers

_FORMAT = "UnrolledDMS weights", 1
_PRETRAINED = {1: "grey", 3: "colour"}
_ALIGNMENT = 2**LEVELS
_EDGE_THRESHOLD = 0.5
"""``λ/2β`` of the closing edge step, in σ² for each channel: a contour is a jump above 2σ."""


class UnrolledSolution(NamedTuple):
    """What ``UnrolledDMS`` returns.

    Attributes:
        image: ``(B, C, H, W)``.
        edges: ``e`` between neighbouring pixels, ``(B, 2, 1, H, W)``, as from ``SLPAM``.
        boundaries: the probability of an object's boundary within a pixel, ``(B, 1, H, W)``.
    """

    image: Tensor
    edges: Tensor
    boundaries: Tensor

    @property
    def contours(self) -> Tensor:
        """Whether ``e > 0.5`` below a pixel or to its right, ``(B, 1, H, W)``."""
        return contours_of(self.edges)


class UnrolledDMS(nn.Module):
    """A few edge steps and image steps, with a learned operator, thresholds and step sizes.

    With the learned operator it works on ``z/σ`` with zero-mean filters, so one set of weights
    serves any noise level, units and offset. It closes with an edge step on plain differences.

    Args:
        channels: of the images.
        stages: how many steps of each kind.
        operator: ``"learned"``, or ``"differences"`` for the paper's ``D``. Before training, that
            is ``SLPAM(beta, lam, tol=0, max_iter=stages)``, and ``boundaries`` is the larger ``e``.
        filters, width: the filters in a learned ``D``, and the features that set their thresholds.
        beta, lam: where each stage starts, with ``operator="differences"``.

    Attributes:
        tile: larger images are processed in tiles of this side, with the same result.

    >>> out = UnrolledDMS.pretrained()(torch.rand(2, 1, 30, 41), sigma=0.1)
    >>> out.image.shape, out.edges.shape
    (torch.Size([2, 1, 30, 41]), torch.Size([2, 2, 1, 30, 41]))
    """

    _version = 1

    def __init__(
        self,
        channels: int = 1,
        stages: int = 6,
        *,
        operator: str = "learned",
        filters: int = 48,
        width: int = 32,
        beta: float = 1.15,
        lam: float = 0.0045,
    ) -> None:
        super().__init__()
        checks.check_choice(operator, "operator", ("learned", "differences"))
        sizes = {"channels": channels, "stages": stages, "filters": filters, "width": width}
        self.settings: dict[str, Any] = {
            **{name: checks.check_count(size, name) for name, size in sizes.items()},
            "operator": operator,
            "beta": float(checks.as_positive(beta, "beta")),
            "lam": float(checks.as_positive(lam, "lam")),
        }
        self.channels, self.tile = channels, 768
        self.stages = nn.ModuleList(
            FilterStage(channels, filters, width, step_size=0.5 / stages)
            if operator == "learned"
            else DifferenceStage(self.settings["beta"], self.settings["lam"])
            for _ in range(stages)
        )
        shared = min(stages, 2) if operator == "learned" else 0
        self.surroundings = nn.ModuleList(Surroundings(width) for _ in range(shared))
        self.head = BoundaryHead(channels, filters) if operator == "learned" else None

    @classmethod
    def pretrained(cls, channels: int = 1) -> UnrolledDMS:
        """The grey (1) or colour (3) network that ships in the package."""
        checks.check_choice(channels, "channels", _PRETRAINED)
        return cls.load(
            Path(__file__).with_name("weights") / f"{_PRETRAINED[channels]}.safetensors"
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> UnrolledDMS:
        """Read what ``save`` wrote."""
        weights, settings = load_tensors(path, *_FORMAT)
        with torch.random.fork_rng(devices=[]):  # the random start is overwritten anyway
            model = cls(**settings)
        model.load_state_dict(weights)
        return model.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights to one safetensors file."""
        save_tensors(path, self.state_dict(), *_FORMAT, self.settings)

    def forward(self, noisy: Tensor, sigma: Numbers | None = None) -> UnrolledSolution:
        """Denoise ``(B, C, H, W)``. ``sigma`` is in its units, and estimated if not given."""
        return UnrolledSolution(*self._run(noisy, sigma, with_edges=True))

    def restore(self, noisy: Tensor, sigma: Numbers | None = None) -> Tensor:
        """``forward(noisy, sigma).image``, without the work for the rest."""
        return self._run(noisy, sigma, with_edges=False)[0]

    def _run(self, noisy: Tensor, sigma: Numbers | None, with_edges: bool) -> list[Tensor]:
        checks.check_batch(noisy)
        if noisy.shape[1] != self.channels:
            raise ValueError(
                f"noisy has {noisy.shape[1]} channel(s), but this network takes {self.channels}. "
                "Use UnrolledDMS.pretrained(channels=1) or 3, or Denoiser(), which takes any."
            )
        if checks.is_free_to_read(noisy):
            checks.check_finite(noisy)
        work = noisy.to(checks.work_dtype(noisy))
        level = noise_level(work, sigma)
        unroll = self._unroll_differences if self.head is None else self._unroll_filters
        tile = -(-self.tile // _ALIGNMENT) * _ALIGNMENT
        outputs = in_tiles(lambda part: unroll(part, level, with_edges), work, tile, self._reach())
        return [output.to(noisy.dtype) for output in outputs]

    def _reach(self) -> int:
        """How far away an input can matter, in pixels, rounded up to keep tiles aligned."""
        reach = len(self.stages) + 1 if self.head is None else 14 * len(self.stages) + 80
        return -(-reach // _ALIGNMENT) * _ALIGNMENT

    def _unroll_differences(self, noisy: Tensor, sigma: Tensor, with_edges: bool) -> list[Tensor]:
        state = State(noisy, torch.ones_like(differences(noisy[:, :1])))
        for stage in self.stages:
            state = stage(noisy, sigma, state)
        inner = functional.pad(torch.ones_like(noisy[:, :1, 1:, 1:]), (0, 1, 0, 1))
        return [state.image, state.edges, state.edges.amax(1) * inner]

    def _unroll_filters(self, noisy: Tensor, sigma: Tensor, with_edges: bool) -> list[Tensor]:
        height, width = noisy.shape[-2:]
        scaled = (noisy - noisy.detach().mean((2, 3), keepdim=True)) / sigma
        padded = mirror_to_multiple(scaled, 4)
        data = functional.pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)
        state = FilterState(data, data)
        for number, stage in enumerate(self.stages):
            state = stage(data, state, self.surroundings[2 * number // len(self.stages)])
        restored = functional.pixel_shuffle(state.image, 2)
        cropped = restored[..., :height, :width]
        image = noisy + sigma * (cropped - scaled)
        if not with_edges or self.head is None:
            return [image]
        jump_sq = differences(cropped).square().mean(2, keepdim=True)
        edges = 1 - _EDGE_THRESHOLD / jump_sq.clamp_min(_EDGE_THRESHOLD)
        logits = self.head(restored, state.keep)[..., :height, :width]
        return [image, edges, logits.to(image.dtype).sigmoid()]


def noise_level(noisy: Tensor, sigma: Numbers | None) -> Tensor:
    """σ as ``(B, 1, 1, 1)``. A noise-free image gets one too small to change it."""
    if sigma is None:
        level = estimate_sigma(noisy).to(checks.work_dtype(noisy))
        floor = 1e-9 * noisy.detach().abs().amax((1, 2, 3)).to(level.dtype) + 1e-30
        level = torch.where(level > 0, level, floor)
    else:
        level = checks.per_image(checks.as_positive(sigma, "sigma"), noisy, "sigma")
    return level.to(checks.work_dtype(noisy)).reshape(-1, 1, 1, 1)
