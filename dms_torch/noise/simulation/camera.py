"""A colour camera, from the sensor to the file."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional

from dms_torch import checks
from dms_torch.noise.simulation import parts
from dms_torch.noise.simulation.parts import Simulated, chance, log_uniform, pick, uniform
from dms_torch.stored import stored

_LUMA = torch.tensor([0.299, 0.587, 0.114], device="cpu").view(3, 1, 1)


@stored
@dataclass(frozen=True)
class Camera:
    """A sensor behind a Bayer mosaic, and the processing that makes an sRGB picture of it.

    The defaults are those of a phone's raw frame, developed with no noise reduction.

    Attributes:
        photons: the mean count of a green pixel at white.
        read_photons: the σ of the read noise, in photons.
        white_balance: the gains of red and of blue.
        saturation: how far the colour matrix pushes colours, and their noise, from grey.
        demosaicking: ``"gradient"``-corrected, ``"bilinear"``, or along ``"edges"``, which draws
            noise into short strokes.
        luma_reduction: the share of the finest grain in brightness that the camera removes.
        luma_radius, chroma_radius: σ in pixels of the blurs by which it reduces noise.
        sharpening: the amount of an unsharp mask.
        contrast: how far, from 0 to 1, the tone curve is an S.
        jpeg_quality: if given, the picture is compressed.
        raw: stop at the sensor, and give its mosaic as one linear channel.

    >>> Camera(photons=500, chroma_radius=2, jpeg_quality=90)(torch.rand(3, 20, 30)).noisy.shape
    torch.Size([3, 20, 30])
    """

    photons: float = 300.0
    read_photons: float = 1.5
    white_balance: tuple[float, float] = (2.0, 1.7)
    saturation: float = 1.5
    demosaicking: str = "gradient"
    luma_reduction: float = 0.0
    luma_radius: float = 1.0
    chroma_radius: float = 0.0
    sharpening: float = 0.0
    contrast: float = 0.0
    jpeg_quality: int | None = None
    raw: bool = False

    def __post_init__(self) -> None:
        checks.check_choice(self.demosaicking, "demosaicking", _DEMOSAICKING)
        parts.check_ranges(
            self,
            photons=(1e-6, 1e12),
            white_balance=(0.1, 10),
            saturation=(1, 10),
            luma_reduction=(0, 1),
            contrast=(0, 1),
            jpeg_quality=(1, 100),
            **dict.fromkeys(
                ("read_photons", "luma_radius", "chroma_radius", "sharpening"), (0, 1e3)
            ),
        )

    @classmethod
    def random(cls) -> Camera:
        """One of the cameras that the shipped colour network was trained on."""
        sensor = log_uniform(0.6, 4), (uniform(1.3, 2.5), uniform(1.3, 2.5)), uniform(1.1, 1.9)
        if chance(0.18):
            return cls(log_uniform(25, 2500), *sensor, pick({"gradient": 3, "edges": 1}))
        demosaicking = pick({"bilinear": 5, "gradient": 3, "edges": 2})
        reduces = chance(0.4 if demosaicking == "bilinear" else 0.85)
        return cls(
            log_uniform(200, 4000),
            *sensor,
            demosaicking,
            luma_reduction=(1 - uniform(0, 1) ** 2.5) * reduces,
            luma_radius=log_uniform(0.5, 1.3),
            chroma_radius=log_uniform(0.7, 4),
            sharpening=uniform(0, 1.5) * chance(0.85),
            contrast=uniform(0, 0.7),
            jpeg_quality=round(99 - 20 * uniform(0, 1) ** 1.5) if chance(0.9) else None,
        )

    def __call__(self, clean: Tensor) -> Simulated:
        """Photograph ``(3, H, W)`` in sRGB. Randomness is from torch's global generator."""
        if len(clean) != 3:
            raise ValueError(f"A Camera takes 3 channels, not {len(clean)}. Use a Microscope.")
        gains = torch.tensor([self.white_balance[0], 1, self.white_balance[1]]).view(3, 1, 1)
        sites = parts.bayer_sites(*clean.shape[-2:])
        red, blue = uniform(0, 0.25), uniform(0, 0.25)
        grey = torch.tensor([red, 1 - red - blue, blue]).view(3, 1, 1)
        scene = _saturate(_from_srgb(clean.clamp(0, 1)), grey, 1 / self.saturation)
        counts = self.photons * (scene / gains * sites).sum(0)
        measured = torch.poisson(counts) + self.read_photons * torch.randn_like(counts)
        # The sensor clips at black, which lifts the mean of many frames too.
        lifted = (
            counts + 0.4 * self.read_photons * (-counts / (0.7 + 0.75 * self.read_photons)).exp()
        )
        mosaics = torch.stack([measured.clamp_min(0), lifted])[:, None] / self.photons
        if self.raw:
            return Simulated(*mosaics)
        balanced = mosaics * (gains * sites).sum(0)
        demosaicked = _DEMOSAICKING[self.demosaicking](balanced, sites)
        pair = _to_srgb(_saturate(demosaicked, grey, self.saturation).clamp(0, 1))
        noisy, truth = self._processed(pair)
        if self.jpeg_quality:
            # Every frame loses the same detail of colour, and so does their mean.
            subsampling = int(torch.randint(3, ()))
            noisy = parts.jpeg(noisy, self.jpeg_quality, subsampling)
            return Simulated(noisy, parts.jpeg(truth, 100, subsampling) if subsampling else truth)
        return Simulated((255 * noisy).round() / 255, truth)

    def _processed(self, pair: Tensor) -> Tensor:
        """Reduce noise, sharpen and bend the tones of the noisy picture and its truth."""
        luma = (_LUMA * pair).sum(1, keepdim=True)
        chroma = pair - luma
        # A camera's noise reduction spares edges, and some of the noise along them.
        chroma[0] = chroma[1] + parts.blur(chroma[0] - chroma[1], self.chroma_radius)
        if self.luma_reduction:
            noise, truth = luma[0] - luma[1], luma[1]
            slope = sum((truth - parts.shifted(truth, 1, axis)).abs() for axis in (-2, -1))
            spared = uniform(0, 0.7) * slope / (slope + noise.abs().mean() + 1e-6)
            smooth = parts.blur(noise, self.luma_radius)
            luma[0] = truth + torch.lerp(noise, smooth, self.luma_reduction * (1 - spared))
        if self.sharpening:
            luma = luma + self.sharpening * (luma - parts.blur(luma, uniform(0.8, 1.6)))
        pair = (luma + chroma).clamp(0, 1)
        return torch.lerp(pair, pair.square() * (3 - 2 * pair), self.contrast)


def _demosaic_by_gradients(raw: Tensor, sites: Tensor) -> Tensor:
    """The gradient-corrected interpolation of Malvar, He and Cutler (2004)."""
    green, along_row, along_column, diagonal = functional.conv2d(
        parts.with_margin(raw, 2), _malvar_filters()
    ).split(1, dim=1)

    def filled(own: Tensor) -> Tensor:
        in_row, in_column = own.amax(1, keepdim=True) > 0, own.amax(0, keepdim=True) > 0
        beside, apart = raw.where(in_column, along_row), along_column.where(in_column, diagonal)
        return beside.where(in_row, apart)

    return torch.cat([filled(sites[0]), raw.where(sites[1] > 0, green), filled(sites[2])], dim=1)


@cache
def _malvar_filters() -> Tensor:
    quarters = torch.tensor([  # from the corner to the centre
        [[0, 0, -1], [0, 0, 2], [-1, 2, 4]],
        [[0, 0, 0.5], [0, -1, 0], [-1, 4, 5]],
        [[0, 0, -1], [0, -1, 4], [0.5, 0, 5]],
        [[0, 0, -1.5], [0, 2, 0], [-1.5, 0, 6]],
    ])  # fmt: skip
    return functional.pad(quarters / 8, (0, 2, 0, 2), mode="reflect")[:, None]


def _demosaic_along_edges(raw: Tensor, sites: Tensor) -> Tensor:
    """Green first, along the smoother axis; then the others' differences from it."""
    guesses, roughness = [], []
    for axis in (-2, -1):
        before2, before, after, after2 = (parts.shifted(raw, k, axis) for k in (2, 1, -1, -2))
        curvature = 2 * raw - before2 - after2
        guesses.append((before + after) / 2 + curvature / 4)
        roughness.append((before - after).abs() + curvature.abs())
    down = parts.blur(roughness[0] - roughness[1], 1.0) < 0
    green = raw.where(sites[1] > 0, guesses[0].where(down, guesses[1]))
    red, blue = (green + parts.fill_between(raw - green, sites[k]) for k in (0, 2))
    return torch.cat([red, green, blue], dim=1)


_DEMOSAICKING = {
    "gradient": _demosaic_by_gradients,
    "bilinear": parts.fill_between,
    "edges": _demosaic_along_edges,
}


def _saturate(image: Tensor, weights: Tensor, factor: float) -> Tensor:
    """A colour matrix: move away from the grey that these weights give."""
    grey = (weights * image).sum(-3, keepdim=True)
    return grey + factor * (image - grey)


def _power(image: Tensor, exponent: float) -> Tensor:
    return (exponent * image.clamp_min(1e-4).log()).exp()  # several times faster than pow


def _from_srgb(image: Tensor) -> Tensor:
    return torch.where(image < 0.04045, image / 12.92, _power((image + 0.055) / 1.055, 2.4))


def _to_srgb(image: Tensor) -> Tensor:
    return torch.minimum(12.92 * image, 1.055 * _power(image.clamp_min(0.0031308), 1 / 2.4) - 0.055)
