"""Either model as a plain ``denoiser(x, sigma)``."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.layer import DMSLayer
from dms_torch.learning.pretrained import Pretrained
from dms_torch.learning.unrolled import UnrolledDMS, noise_level
from dms_torch.solver.modules import SLPAM, DifferentiatedSLPAM, Numbers
from dms_torch.stored import stored

PHOTOGRAPH_BETA, PHOTOGRAPH_LAM = 1.15, 1.8
"""What tuning finds on a typical photograph. λ is in σ² for each channel."""


@stored
class Denoiser(nn.Module):
    """Returns a tensor like ``x``, for deepinv and ``nn.Sequential``. Gradients reach ``x`` and σ.

    Args:
        model: ``None`` or ``"unrolled"`` for the pretrained networks, with any number of channels;
            ``"dms"`` for 20 iterations at values that suit photographs; or your own
            ``UnrolledDMS``, ``DMSLayer`` or ``SLPAM``. Nothing is tuned at a call: the iterates of
            plug-and-play do not have the noise that Stein's estimate supposes.
        reference_sigma: the level that the β and λ of a layer or solver suit. The image is scaled
            to bring a given σ to it. With no σ, your layer or solver sees the image as it is.

    >>> Denoiser()(torch.rand(2, 3, 16, 16), 0.1).shape
    torch.Size([2, 3, 16, 16])
    """

    _version = 1

    def __init__(
        self, model: nn.Module | str | None = None, *, reference_sigma: float = 0.05
    ) -> None:
        super().__init__()
        self.reference_sigma = float(checks.as_positive(reference_sigma, "reference_sigma"))
        self._by_rule = model == "dms"
        if model is None or isinstance(model, str):
            checks.check_choice(model, "model", (None, "unrolled", "dms"))
            lam = PHOTOGRAPH_LAM * self.reference_sigma**2
            model = DMSLayer(PHOTOGRAPH_BETA, lam) if self._by_rule else Pretrained()
        elif not isinstance(model, UnrolledDMS | DMSLayer | SLPAM | DifferentiatedSLPAM):
            raise TypeError(
                f"model is a {type(model).__name__}. Pass an UnrolledDMS, a DMSLayer, an SLPAM, "
                '"dms", or nothing for the pretrained networks.'
            )
        self.model: Any = model

    def forward(self, x: Tensor, sigma: Numbers | None = None, *_: Any, **__: Any) -> Tensor:
        """Denoise ``(B, C, H, W)``. ``sigma`` is a number, or has one value for each image.

        An image whose σ is 0 comes back as it is: diffusion samplers end on that level. A
        layer or solver with three numbers as its ``spacing`` takes ``(B, C, Z, Y, X)``.
        """
        options = getattr(self.model, "options", None)
        checks.check_batch(x, "x", options.lattice.ndim if options else 2)
        if sigma is None:
            return self._restore(x, None)
        levels = checks.per_image(checks.as_positive(sigma, "sigma", or_zero=True), x, "sigma")
        silent = (levels == 0).view(-1, *[1] * (x.ndim - 1))
        return torch.where(silent, x, self._restore(x, levels.masked_fill(levels == 0, 1)))

    @staticmethod
    def _handle_sigma(*arguments: Any, **options: Any) -> Tensor:
        """deepinv's wrappers expect this method of its own denoisers."""
        from deepinv.models import Denoiser as Theirs

        return Theirs._handle_sigma(*arguments, **options)

    def _restore(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        if isinstance(self.model, UnrolledDMS | Pretrained):
            return self.model.restore(x, sigma)
        if sigma is None and not self._by_rule:
            return self.model(x).image
        gain = self.reference_sigma / noise_level(x, sigma).view(-1, *[1] * (x.ndim - 1))
        options = {"lam": self.model.lam * x.shape[1]} if self._by_rule else {}
        return (self.model(x * gain, **options).image / gain).to(x.dtype)
