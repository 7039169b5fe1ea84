"""``NoiseModel``: what is known of an instrument's noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dms_torch import checks
from dms_torch.noise import mosaic
from dms_torch.noise.channels import Sources, own_channels
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.curve import Curve
from dms_torch.noise.description import describe_correlations, describe_variance
from dms_torch.noise.outliers import Outliers
from dms_torch.noise.smoothing import local_mean
from dms_torch.noise.stripes import ACROSS, ALONG, remove_stripes
from dms_torch.stored import stored

FORMAT_VERSION = 2
"""Of what ``to_dict`` gives. Version 1 lacks ``Outliers.isolated``."""
QUIETEST = 1e-3
"""Stabilising magnifies no level or channel beyond this share of the mean variance."""
BALANCE = 4.0
"""Beyond this ratio of deviations, a quiet channel's shading would open edges in the others."""
MEAN_RADIUS = 3
"""Of the neighbourhood whose mean ``restore`` keeps."""


@stored
@dataclass(frozen=True, repr=False)
class NoiseModel:
    """``z = x + √V(x)·n``, with ``n`` of unit variance, plus stripes and faulty pixels.

    ``estimate_noise`` finds one. From a calibration, use ``poisson_gaussian``, or give the parts.
    With ``sigma`` alone it is white Gaussian noise. Its methods take ``(B, C, H, W)`` tensors, or
    volumes ``(B, C, Z, H, W)``.

    Attributes:
        sigma: the root of the mean variance. 0 means that there is no noise.
        sources: for each channel, the one whose noise it has: itself, the one that it repeats, or
            ``None`` if it is constant. Empty if each has its own.
        curves: ``V`` for each channel, or one for all. Empty if it is ``σ²`` throughout.
        correlation: of ``n``, between neighbours and between the channels with their own noise.
        stripes: the deviation of an offset that each row has, then each column.
        outliers: which pixels are hot or dead. With ``None``, none is looked for.
        clipping: the lowest and the highest value, where the range cuts the noise off.
        mosaic: whether the image is a raw colour mosaic. The other parts are then of its 4 planes.

    >>> print(NoiseModel.poisson_gaussian(gain=2.1, read_sigma=1.6, offset=100))
    Shot noise with a gain of 2.1, and a deviation of 1.6 at level 100.
    """

    sigma: float
    sources: Sources = ()
    curves: tuple[Curve, ...] = ()
    correlation: Correlation | None = None
    stripes: tuple[float, float] = (0.0, 0.0)
    outliers: Outliers | None = None
    clipping: tuple[float | None, float | None] = (None, None)
    mosaic: bool = False

    def __post_init__(self) -> None:
        for name in ("sources", "curves", "stripes", "clipping"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        object.__setattr__(self, "sigma", float(self.sigma))
        if self.curves and not self.sigma:
            raise ValueError("sigma is 0, which means no noise, but there are curves.")
        if len(self.stripes) != 2 or not all(
            0 <= x < math.inf for x in (self.sigma, *self.stripes)
        ):
            raise ValueError(
                f"sigma is {self.sigma} and stripes {self.stripes}. Pass one deviation, then two, "
                "all finite and not negative."
            )

    @classmethod
    def poisson_gaussian(
        cls,
        gain: float | Sequence[float],
        read_sigma: float | Sequence[float] = 0.0,
        offset: float | Sequence[float] = 0.0,
    ) -> NoiseModel:
        """``z = offset + gain·Poisson(photons) + read_sigma·N(0, 1)``, in the image's units.

        Each is one number, or one for each channel.
        """
        gains, reads = (
            checks.as_positive(value, name, or_zero=True).numpy(force=True).ravel()
            for name, value in (("gain", gain), ("read_sigma", read_sigma))
        )
        offsets = np.ravel(offset)
        if len({1, len(gains), len(reads), len(offsets)}) > 2:
            raise ValueError("gain, read_sigma and offset are for different numbers of channels.")
        rows = np.broadcast(gains, reads, offsets)
        curves = tuple(Curve((x,), (read**2,), float(g)) for g, read, x in rows)
        # Until it has seen an image, its level is that of one photon.
        if not (sigma := math.sqrt(fmean(x.gain**2 + x.variances[0] for x in curves))):
            raise ValueError("gain and read_sigma are both 0, which is no noise. Check them.")
        return cls(sigma, curves=curves)

    def __str__(self) -> str:
        """One line: the kind of noise, then whatever else was found."""
        if self.sigma == 0:
            return "No noise."
        own = own_channels(self.sources) if len(self.curves) > 1 else []
        curves = [self.curves[k] for k in own] or self.curves
        parts = [describe_variance(curves) if curves else f"noise of deviation {self.sigma:.3g}"]
        if self.is_white:
            parts[0] = f"white {parts[0]}"
        if self.correlation:
            parts += describe_correlations(self.correlation)
        if self.copies > 1:
            parts.append("repeated between channels")
        for deviation, lines in zip(self.stripes, ("rows", "columns"), strict=True):
            if deviation:
                parts.append(f"striped {lines} of deviation {deviation:.3g}")
        if self.outliers and self.outliers.share:
            parts.append(f"{100 * self.outliers.share:.2g} % of the pixels hot or dead")
        if bounds := [f"{x:.6g}" for x in self.clipping if x is not None]:
            parts.append(f"clipped at {' and '.join(bounds)}")
        if self.mosaic:
            parts.append("in the four planes of a raw colour mosaic")
        text = "; ".join(parts)
        return f"{text[0].upper()}{text[1:]}."

    def __repr__(self) -> str:
        return f"<NoiseModel: {self}>"

    @property
    def is_white(self) -> bool:
        """Whether it has one level throughout, and no correlation."""
        return not (self.curves or self.correlation or self.mosaic)

    @property
    def is_balanced(self) -> bool:
        """Whether the channels' levels are near enough for one's edges to suit the others."""
        levels = [max(curve.variances) + 10 * curve.gain**2 for curve in self.curves]
        return not levels or max(levels) <= BALANCE**2 * min(levels)

    @property
    def gain(self) -> float:
        """The value of one photon, as the channels' mean. 0 if the variance is no rising line."""
        return fmean(curve.gain for curve in self.curves) if self.curves else 0.0

    @property
    def copies(self) -> float:
        """How many channels each independent one stands for."""
        noisy = sum(source is not None for source in self.sources)
        return noisy / len(own_channels(self.sources)) if noisy else 1

    @property
    def halo(self) -> int:
        """How far ``repair`` and ``restore`` look, in pixels of a plane."""
        reach = 2 * bool(self.outliers) + 2 * MEAN_RADIUS * bool(self.curves)
        return reach + (ALONG + ACROSS) * any(self.stripes)

    def check_channels(self, channels: int) -> None:
        """Refuse an image that the model cannot be of."""
        if self.mosaic and channels != 1:
            raise ValueError(
                f"The noise is of a raw mosaic, but the image has {channels} channels."
            )
        planes = 4 if self.mosaic else channels
        own = len(own_channels(self.sources)) or planes
        described = (
            (len(self.curves) or 1, planes),
            (self.correlation.channels if self.correlation else 1, own),
        )
        for count, present in (
            *described,
            (1 if self.is_white else len(self.sources) or 1, planes),
        ):
            if count not in (1, present):
                raise ValueError(
                    f"The noise model is for {count} channels, but the image has {present}. "
                    "Use a model or a plan made for images like this one."
                )

    def planes(self, images: Tensor) -> Tensor:
        """The channels that the parts describe: the images' own, or a mosaic's four."""
        return mosaic.split_planes(images) if self.mosaic else images

    def independent(self, planes: Tensor) -> Tensor:
        """The channels that have noise of their own."""
        own = own_channels(self.sources)
        return planes if len(own) == len(self.sources) else planes[:, own]

    def variance(self, levels: Tensor) -> Tensor:
        """``V`` at these levels."""
        return self.sigma**2 * self.relative_variance(levels)

    def relative_variance(self, levels: Tensor) -> Tensor:
        """``V/σ²``, which fits a float in any units."""
        if not self.curves:
            return torch.ones_like(levels)
        return self._by_channel(Curve.__call__, self._relative, levels / self.sigma)

    def for_sample(self, planes: Tensor, measured: Tensor | None = None) -> NoiseModel:
        """The same noise, with ``sigma`` the root of its mean variance over this sample."""
        if not self.curves:
            return self
        step = 1 + planes[:, 0].numel() // 50_000
        rows = slice(None, None, min(step, planes.shape[-2] // 8 + 1))
        variances = self.independent(self.variance(planes[..., rows, :].cpu().double()))
        if measured is not None and measured[..., rows, :].any():
            variances = variances.masked_select(measured[..., rows, :].cpu().any(1, keepdim=True))
        # A sample with no light at all says nothing of the level.
        return replace(self, sigma=float(variances.mean().sqrt()) or self.sigma)

    def scaled(self, factor: float) -> NoiseModel:
        """The same kind of noise, with ``factor`` times the deviation."""
        curves = tuple(curve.rescaled(factor**2, 1, 0) for curve in self.curves)
        return replace(self, sigma=factor * self.sigma, curves=curves)

    def stabilise(self, planes: Tensor) -> Tensor:
        """Bend the intensities so that the noise is about ``sigma`` at every level.

        Below a few photons it stays lower. White noise is left as it is.
        """
        if not self.curves:
            return planes
        return self.sigma * self._by_channel(Curve.transform, self._tempered, planes / self.sigma)

    def steepness(self, levels: Tensor) -> Tensor:
        """How many units of the image one stabilised unit is, at these levels."""
        if not self.curves:
            return torch.ones_like(levels)
        return self._by_channel(Curve.__call__, self._tempered, levels / self.sigma).sqrt()

    def restore(self, stabilised: Tensor, noisy: Tensor | None = None) -> Tensor:
        """Undo ``stabilise``. Given the ``noisy`` planes too, it keeps their mean intensity.

        Smoothing bent intensities darkens them. Unlike an inverse tabulated for one distribution
        (Mäkitalo and Foi, 2013), this reads the loss off the image, so it holds for any noise and
        for any amount of smoothing.
        """
        if not self.curves:
            return stabilised
        image = self.sigma * self._by_channel(Curve.invert, self._tempered, stabilised / self.sigma)
        if noisy is None or all(curve.is_constant for curve in self.curves):
            return image
        parts = noisy - image, self.stabilise(noisy) - stabilised, self.steepness(image)
        removed, removed_bent, steepness = (local_mean(x, MEAN_RADIUS) for x in parts)
        return image + (removed - steepness * removed_bent)

    def repair(self, planes: Tensor) -> Tensor:
        """Replace hot and dead pixels from their neighbours, and subtract stripes."""
        steps = [self._without_faults, self._without_stripes]
        if self.outliers and self.outliers.isolated:  # which no fault is among stripes
            steps.reverse()
        return steps[1](steps[0](planes))

    def _without_faults(self, planes: Tensor) -> Tensor:
        if not (self.outliers and self.sigma):
            return planes
        return self.outliers.repair(planes, self.stabilise(planes), self.sigma)

    def _without_stripes(self, planes: Tensor) -> Tensor:
        return remove_stripes(planes, self.stripes, self.sigma) if any(self.stripes) else planes

    def sample(self, clean: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """A noisy version of ``clean``: Gaussian, with this variance, correlation and stripes."""
        checks.check_batch(clean, "clean", 3 if getattr(clean, "ndim", 0) == 5 else 2)
        self.check_channels(clean.shape[1])
        planes = self.planes(clean)

        def normal(like: Tensor) -> Tensor:
            return torch.randn(
                like.shape, generator=generator, dtype=like.dtype, device=like.device
            )

        noise = normal(self.independent(planes))
        noise = self.correlation.colour(noise) if self.correlation else noise
        if noise.shape != planes.shape:
            own = dict(zip(own_channels(self.sources), noise.unbind(1), strict=True))
            noise = torch.stack([own.get(k, 0 * noise[:, 0]) for k in self.sources], dim=1)  # type: ignore[arg-type]
        noisy = planes + self.sigma * self.relative_variance(planes).sqrt() * noise
        for deviation, line in zip(
            self.stripes, (planes[..., :1], planes[..., :1, :]), strict=True
        ):
            noisy = noisy + deviation * normal(line)
        noisy = noisy if self.clipping == (None, None) else noisy.clamp(*self.clipping)
        return mosaic.join_planes(noisy, clean) if self.mosaic else noisy

    def to_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        return {"version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> NoiseModel:
        """Read what ``to_dict`` gave. Values with no version are of version 1."""
        values = dict(values)
        if (version := values.pop("version", 1)) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"The noise model is stored in version {version!r}, and this dms-torch reads up to "
                f"version {FORMAT_VERSION}. Upgrade it: pip install -U dms-torch"
            )
        parts: dict[str, Any] = {"curves": [Curve(**curve) for curve in values["curves"]]}
        for name, kind in (("correlation", Correlation), ("outliers", Outliers)):
            parts[name] = values[name] and kind(**values[name])
        return cls(**(values | parts))

    @cached_property
    def _relative(self) -> list[Curve]:
        """The curves in units of σ."""
        return [curve.rescaled(1, 1 / self.sigma, 0) for curve in self.curves]

    @cached_property
    def _tempered(self) -> list[Curve]:
        return [curve.tempered(QUIETEST) for curve in self._relative]

    def _by_channel(
        self, function: Callable[[Curve, Tensor], Tensor], curves: Sequence[Curve], values: Tensor
    ) -> Tensor:
        if len(curves) == 1:
            return function(curves[0], values)
        if len(curves) != values.shape[1]:
            self.check_channels(values.shape[1])
        return torch.stack([function(*x) for x in zip(curves, values.unbind(1), strict=True)], 1)
