"""Undoing a blur and filling holes with a denoiser, by splitting steps.

A step pulls the estimate towards the data, and then denoises it (plug-and-play: Venkatakrishnan,
Bouman and Wohlberg, 2013). Each step's few weights were fitted by gradient descent on BSDS500's
``train``, which lets a handful do the work of dozens. They are relative to the ``Strength``, which
is read off the data. Both loops stop short of the last denoising, which also gives the edges.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dms_torch.model.blur import Blur, laplacian_spectrum
from dms_torch.model.differences import differences, differences_adjoint
from dms_torch.model.lattice import Lattice, pad_axes
from dms_torch.model.mask import fill
from dms_torch.noise.correlation import Correlation
from dms_torch.stored import stored

Denoise = Callable[[Tensor], Tensor]
"""Removes white noise whose deviation is 1."""

GRID = 4
"""The denoiser gives the same result for an image that is shifted by a multiple of this."""
CONJUGATE_STEPS, MOST_ROUNDS = 8, 12
"""They settle the borders and holes, so well that blocks agree. Elsewhere the first is exact.
Under a kernel that is wide beside the image, all is border, and it takes more rounds of them."""
SETTLED = 1.0
"""The root mean square residual, in σ, below which no further round is needed."""
STEEPEST = 20
"""The steps were fitted on errors of up to this many times the noise."""
LEAST_POWER = 0.2
"""Correlated noise is taken to have this much at any frequency, since its model is not exact."""


@stored
class Strength(NamedTuple):
    """For each channel, the deviation of the ``noise``, and the ``error`` of a linear estimate."""

    noise: list[float]
    error: list[float]

    def per_channel(self, like: Tensor) -> tuple[Tensor, Tensor]:
        noise, error = (like.new_tensor(x).view(-1, *[1] * (like.ndim - 2)) for x in self)
        return noise, error


class BlurStep(NamedTuple):
    """With ``ρ = error/noise``, the estimate's error is taken to have the spectrum
    ``spread · ρ^2.3 / (DᵀD + 0.05)^tilt``, in units of the noise. The step towards the data is
    lengthened by ``relaxation``, and the denoiser is told of ``level · ρ^growth`` errors."""

    spread: float
    tilt: float
    relaxation: float
    level: float
    growth: float


class FillStep(NamedTuple):
    """The denoiser is told of ``level`` errors. What it took from the measured pixels then goes
    back to them ``returned`` times, and ``spread`` times to the holes around, which ``overshoot``
    along their own change."""

    level: float
    returned: float
    spread: float
    overshoot: float


BLUR_STEPS = (
    BlurStep(3.5, 0.78, 1.62, 2.38, 0.72),
    BlurStep(5.4, 0.34, 1.73, 1.27, 0.61),
    BlurStep(3.4, 0.13, 1.6, 0.88, 0.41),
    BlurStep(1.5, 0.06, 1.57, 0.88, 0.17),
    BlurStep(0.8, 0.34, 1.04, 0.53, -0.08),
)
FILL_STEPS = (FillStep(0.84, 2.4, 0.76, 0.78), FillStep(1.08, 1.0, 0.67, 0.36))


def deblur(
    noisy: Tensor,
    measured: Tensor | None,
    kernel: Tensor,
    lattice: Lattice,
    strength: Strength,
    denoise: Denoise,
    variances: Tensor | None = None,
    correlation: Correlation | None = None,
) -> tuple[Tensor, Tensor]:
    """The sharp image with some white noise left in it, and that noise's level in each channel.

    ``noisy`` is filled where it was not ``measured``. The pixels beyond its borders are estimated
    too, so nothing rings there.
    """
    noise, error = strength.per_channel(noisy)
    blur, ratio = Blur.around(noisy, kernel), error / noise
    data = blur.extend(noisy)
    known = torch.ones_like(noisy[:1, :1]) if measured is None else measured.to(noisy.dtype)
    deviations = None if variances is None else blur.extend(variances.sqrt() / noise)
    towards = _DataStep(blur, known, _noise_power(correlation, data, lattice), deviations)
    roughness = laplacian_spectrum(data, lattice)
    image = blur.filter(data, 1 / (1 + 50 * roughness))
    for count, step in enumerate(BLUR_STEPS):
        prior = step.spread * ratio**2.3 / (roughness + 0.05) ** step.tilt
        image = image + step.relaxation * towards(data - blur.forward(image), prior)
        level = step.level * error * ratio.clamp_max(STEEPEST) ** step.growth
        if (left := len(BLUR_STEPS) - count - 1) > 0:
            origin = [before for before, _ in blur.margins]
            image = level * _turned(denoise, image / level, origin, left)
    return blur.crop(image), level


class _DataStep(NamedTuple):
    """``SHᵀ(MHSHᵀM + Σ)⁻¹Mr``: the likeliest error of spectrum ``S``, given the residual ``r``."""

    blur: Blur
    known: Tensor
    noise_power: Tensor | float
    deviations: Tensor | None

    def __call__(self, residual: Tensor, prior: Tensor) -> Tensor:
        blur, space = self.blur, tuple(range(2, residual.ndim))
        mask, signal = blur.extend(self.known, "constant"), blur.power * prior

        def covariance(x: Tensor) -> Tensor:
            if self.deviations is None:
                return mask * blur.filter(x, signal + self.noise_power)
            noise = self.deviations * blur.filter(self.deviations * x, self.noise_power)
            return mask * (blur.filter(x, signal) + noise)

        # Scattered holes spread some of the signal's power over all frequencies.
        missing = 1 - self.known.mean(space, keepdim=True)
        leak = 0.3 * missing * signal.mean(tuple(range(-len(space), 0)), keepdim=True)
        rough_inverse = 1 / (signal + self.noise_power + leak)
        enough = SETTLED**2 * self.known[0, 0].numel()
        weights = _conjugate_gradients(
            covariance, lambda x: mask * blur.filter(x, rough_inverse), mask * residual, enough
        )
        return blur.filter(weights, prior * blur.spectrum.conj())


def _conjugate_gradients(
    matrix: Denoise, precondition: Denoise, residual: Tensor, enough: float
) -> Tensor:
    """Until the sum of the squared residual is small ``enough``."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(tuple(range(2, a.ndim)), keepdim=True).clamp_min(1e-20)

    solution = direction = torch.zeros_like(residual)
    previous: Tensor | float = 1.0
    for step in range(1, CONJUGATE_STEPS * MOST_ROUNDS + 1):
        guess = precondition(residual)
        size = dot(residual, guess)
        direction, previous = guess + size / previous * direction, size
        change = matrix(direction)
        length = size / dot(direction, change)
        solution, residual = solution + length * direction, residual - length * change
        if step % CONJUGATE_STEPS == 0 and dot(residual, residual).max() < enough:
            break
    return solution


def _noise_power(correlation: Correlation | None, like: Tensor, lattice: Lattice) -> Tensor | float:
    """The noise's spectrum on the frequencies of an FFT of ``like``, with a mean of about 1."""
    if correlation is None:
        return 1.0
    point = like.new_zeros(1, 1, *like.shape[2:])
    point.view(-1)[point[0, 0, 0].numel() * (point.shape[2] > 1)] = 1
    spread = Correlation((correlation.spectrum,), axial=correlation.axial).colour(point)  # type: ignore[arg-type]
    return torch.fft.rfftn(spread, dim=lattice.axes).abs().square().clamp_min(LEAST_POWER)


def _turned(denoise: Denoise, image: Tensor, origin: list[int], turn: int) -> Tensor:
    """Denoise in one of four poses, so that the steps' errors differ and partly cancel.

    The denoiser's grid is tied to the ``origin``, which makes blocks agree with the whole.
    """
    shifts = [(turn // 2 % 2 - start) % GRID for start in origin]
    image = pad_axes(image, [(shift, 0) for shift in shifts], "replicate")
    image = denoise(image.mT).mT if turn % 2 and image.ndim == 4 else denoise(image)
    for axis, shift in enumerate(shifts, 2):
        image = image.narrow(axis, shift, image.shape[axis] - shift)
    return image


def complete(
    noisy: Tensor, measured: Tensor, lattice: Lattice, strength: Strength, denoise: Denoise
) -> Tensor:
    """Improve on ``fill`` in the holes. The measured pixels stay as they are, noise and all."""
    error, image = strength.per_channel(noisy)[1], noisy

    def laplacian(values: Tensor) -> Tensor:
        return differences_adjoint(differences(values, lattice), lattice) / lattice.norm_squared

    for _ in range(4):
        image = torch.where(measured, image, image - 2.6 * laplacian(laplacian(image)))
    for count, step in enumerate(FILL_STEPS):
        level = step.level * error
        cleaner = level * _turned(denoise, image / level, [0] * lattice.ndim, 3 - count)
        taken = noisy - cleaner
        guessed = step.spread * fill(taken, measured, lattice) + step.overshoot * (cleaner - image)
        image = cleaner + torch.where(measured, step.returned * taken, guessed)
    return torch.where(measured, noisy, image)


def deblurring_error(
    noisy: Tensor, kernel: Tensor, lattice: Lattice, correlation: Correlation | None
) -> Tensor:
    """The error that the best linear filter would leave in each channel, given noise of level 1.

    The sharp image is taken to have the power law of photographs, at the likeliest contrast.
    """
    space, taper = lattice.axes, noisy.new_ones(())
    for side in noisy.shape[2:]:  # or the borders would pass for fine detail
        window = torch.hann_window(side + 2, periodic=False, device=noisy.device)[1:-1]
        taper = taper[..., None] * window.sqrt()
    centred = (noisy - noisy.mean(space, keepdim=True)) * taper
    seen = torch.fft.rfftn(centred, dim=space).abs().square().mean(0) / taper.square().sum()
    passed = torch.fft.rfftn(kernel.to(noisy), noisy.shape[2:], dim=space).abs().square()
    shape = (laplacian_spectrum(noisy, lattice) + 1e-3) ** -(0.2 + lattice.ndim / 2)
    spectra = torch.broadcast_tensors(
        seen, passed, shape, torch.as_tensor(_noise_power(correlation, noisy, lattice)).to(seen)
    )
    stride = seen[0].numel() // 10_000 | 1
    seen, passed, shape, noise = (x.reshape(len(seen), -1)[:, ::stride] for x in spectra)
    priors = shape * 2 ** torch.arange(-12, 20, 0.5, device=noisy.device).view(-1, 1, 1)
    expected = priors * passed + noise
    errors = (priors * noise / expected).mean(-1).sqrt()
    return errors.gather(0, (seen / expected + expected.log()).sum(-1).argmin(0, keepdim=True))[0]


def filling_error(noisy: Tensor, measured: Tensor, lattice: Lattice) -> Tensor:
    """How far ``fill`` is from measured pixels that are hidden from it, in each channel."""
    chance = torch.rand(
        noisy[:, :1].shape, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    held = measured & (chance < 0.1).to(noisy.device)
    misses = (fill(noisy, measured & ~held, lattice) - noisy).square() * held
    others = 0, *lattice.axes
    return (misses.sum(others) / held.sum(others).clamp_min(1)).sqrt()
