"""``Contours``: the edge field that a plan reports, for sharp and for soft edges alike.

The model's ``e`` marks a jump between two pixels. Optics spread a real edge over several, and then
``e`` misses it, or follows the texture. So ``e`` is kept only where the image is sharp.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional

from dms_torch import checks
from dms_torch.model.lattice import Lattice
from dms_torch.noise.model import NoiseModel
from dms_torch.segmentation import crests
from dms_torch.segmentation.tiles import tiles
from dms_torch.stored import stored

WIDTHS = (1.7, 3.0)
"""Of the filters, in pixels. The second is for an image whose edges are faint, or very soft."""
MIN_CONTRAST = 0.19
"""A contour's local energy, as a share of the deviation of the image without its noise."""
MIN_OVER_NOISE = 0.7
"""The same, as a share of the energy that the noise had before it was removed."""
MIN_OVER_NOISE_IF_BLANK = 3.0
"""In its place, if the sample shows no edge above its noise."""
BLANK, FAINT = 1.35, 2.0
"""Bounds on the sample's steepest steps, in units of those of its noise."""
SOFT = 1.7
"""Very soft edges make steps this many times larger between blocks that are twice as wide."""
SPILLS = {"dms": 0.3, "unrolled": 0.5}
"""The network leaves a faint step softer than plain D-MS does."""
MIN_SHARP_JUMP, CLEAR_OF_NOISE = 0.5, 5.0
"""In a clean image ``e`` marks even single grey levels. A sharp jump counts from this share of a
contour's least energy, or from so many deviations of the noise where that is weakest."""
MAX_SAMPLE = 2**19
TILE_SIDES, VALUES_AT_ONCE = {2: 512, 3: 128}, 2**18
"""The filters take 100 bytes a pixel. In pieces, that is little memory, and stays in the cache."""


@stored
@dataclass(frozen=True)
class Contours:
    """What was fitted. Given these, a pixel's result depends only on those within ``halo``.

    Attributes:
        width: of the filters, in pixels.
        thresholds: the least local energy of a contour, for each channel, in the image's units.
        spill: the share of a sharp jump that may lie in the jumps beside it.
        least_jump: the least that counts as sharp, as a share of the thresholds.
    """

    width: float
    thresholds: tuple[float, ...]
    spill: float
    least_jump: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "thresholds", tuple(map(float, self.thresholds)))

    @classmethod
    def fitted(
        cls,
        planes: Tensor,
        noise: NoiseModel,
        lattice: Lattice,
        model: str = "dms",
        shared_edges: bool = True,
    ) -> Contours:
        """Read the contrast and the softness off a noisy sample ``(F, C, *size)``, holes filled."""
        frames = planes.detach()[:: math.ceil(planes[:, 0].numel() / MAX_SAMPLE)]
        blocks = _block_means(frames, 4, lattice.steps).cpu().double()
        weakest = noise.sigma * float(noise.relative_variance(blocks).amin()) ** 0.5
        unit = float(blocks.amax() - blocks.amin()) or noise.sigma or 1.0
        blocks = (blocks - blocks.mean()) / unit
        probe = _noise_probe(noise, planes.shape[1], lattice) * (noise.sigma / unit)
        noise_blocks = _block_means(probe, 4, lattice.steps).double()
        variances = blocks.var(lattice.axes, correction=0).mean(0)
        variances -= noise_blocks.square().mean()

        # The eighth moment follows the few steepest steps. A Gaussian's is 105 σ⁸.
        of_noise = 105 ** (1 / 8) * _step_moments(noise_blocks, 2)
        fine, coarse = steps = _step_moments(blocks, 8)
        width = WIDTHS[bool(fine < FAINT * of_noise[0] or coarse > SOFT * fine)]
        own = [steps] if shared_edges else [_step_moments(x, 8) for x in blocks.split(1, 1)]
        blank = (torch.stack(own) < BLANK * of_noise).all(1)

        floor = crests.local_energy(probe, width, lattice, 1)[0].square().mean().sqrt()
        floor = floor * torch.where(blank, MIN_OVER_NOISE_IF_BLANK, MIN_OVER_NOISE)
        thresholds = torch.hypot(MIN_CONTRAST * variances.clamp_min(0).sqrt(), floor)
        usual = unit * float(thresholds.square().mean().sqrt())
        clear = CLEAR_OF_NOISE * weakest / usual if weakest and usual else math.inf
        least_jump = min(MIN_SHARP_JUMP, clear)
        return cls(width, tuple((unit * thresholds).tolist()), SPILLS[model], least_jump)

    def adjusted(self, lam: float) -> Contours:
        """For λ multiplied by ``lam``. A contour's least contrast grows as its root, as in D-MS."""
        return replace(self, thresholds=tuple(math.sqrt(lam) * x for x in self.thresholds))

    @property
    def halo(self) -> int:
        """How many pixels around one bear on its result."""
        return crests.reach(self.width)

    def edges(self, solution: Any, lattice: Lattice) -> Tensor:
        """A field like ``solution.edges``, which exceeds 0.5 on the contours."""
        own, image = solution.edges, solution.image.detach()
        ndim, together = lattice.ndim, max(1, VALUES_AT_ONCE // image[0].numel())
        parts = tiles(image.shape[2:], [TILE_SIDES[ndim]] * ndim, [self.halo] * ndim)
        if len(parts) == 1 and together >= len(image):
            return self._edges(image, own, lattice)
        result = torch.empty_like(own)
        for start, (core, seen, kept) in product(range(0, len(image), together), parts):
            frames = slice(start, start + together)
            where: Any = (frames, ..., *core), (frames, ..., *seen), (..., *kept)
            result[where[0]] = self._edges(image[where[1]], own[where[1]], lattice)[where[2]]
        return result

    def _edges(self, image: Tensor, own: Tensor, lattice: Lattice) -> Tensor:
        image, fields = image.to(checks.work_dtype(image)), own.shape[2]
        unit = math.hypot(*self.thresholds) / math.sqrt(len(self.thresholds))
        if not unit:
            return own
        corner: Any = ..., *[slice(1)] * lattice.ndim
        image = (image - image[corner]).div_(unit).float()
        strength = crests.crests(image, self.width, lattice, fields)
        if fields == len(self.thresholds) > 1:
            shares = strength.new_tensor([max(x / unit, 1e-6) for x in self.thresholds])
            strength /= shares.view(-1, *[1] * lattice.ndim)
        soft = strength.div_(strength + 1).to(own.dtype)
        sharp, thinned = crests.sharp_edges(image, own, self.spill, self.least_jump, lattice)
        return soft.lerp(thinned, sharp.to(own.dtype))


def _block_means(images: Tensor, side: int, steps: Sequence[float]) -> Tensor:
    sizes = zip(images.shape[2:], steps, strict=True)
    sides = [max(min(round(side / step), length // 2), 1) for length, step in sizes]
    return (functional.avg_pool2d if len(steps) == 2 else functional.avg_pool3d)(images, sides)


def _noise_probe(noise: NoiseModel, channels: int, lattice: Lattice) -> Tensor:
    """Noise of deviation 1, with the model's correlation."""
    correlation, size = noise.correlation, (64, 64) if lattice.ndim == 2 else (16, 32, 32)
    count = correlation.channels if correlation and correlation.channels > 1 else channels
    white = torch.randn(1, count, *size, generator=torch.Generator().manual_seed(0), device="cpu")
    return correlation.colour(white) if correlation else white


def _step_moments(blocks: Tensor, order: Literal[2, 8]) -> Tensor:
    """The power mean of the steps between blocks, and between blocks twice as wide."""
    moments = []
    for level in (blocks, _block_means(blocks, 2, [1] * (blocks.ndim - 2))):
        steps = torch.cat([level.diff(dim=axis).flatten() for axis in range(2, level.ndim)])
        powers = steps.square() if order == 2 else steps.square().square_().square_()
        moments.append((powers.sum() / max(len(steps), 1)) ** (1 / order))
    return torch.stack(moments)
