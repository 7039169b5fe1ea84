"""The networks: SL-PAM unrolled, and two that follow its pattern with learned filters."""

from __future__ import annotations

import os
from copy import copy, deepcopy
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.architectures import ARCHITECTURES, MULTISCALE, Parts
from dms_torch.learning.noise_hint import HintEncoder, Noise, NoiseHint, as_hint
from dms_torch.learning.scale import noise_scale
from dms_torch.learning.storage import load_tensors, save_tensors
from dms_torch.learning.tiles import in_tiles
from dms_torch.model.differences import contours_of
from dms_torch.noise.sigma import estimate_sigma
from dms_torch.solver.kernels.loading import runnable_convolutions
from dms_torch.solver.modules import Numbers
from dms_torch.solver.results import exportable
from dms_torch.stored import stored

_FORMAT = "UnrolledDMS weights", 1
_PRETRAINED = {1: "grey", 3: "colour"}
ALIGNMENT = 16
"""A part of an image gives the same result if it starts at a multiple of this many pixels."""


@stored
@exportable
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
        return contours_of(self.edges, 2 if self.edges.shape[-4] == 2 else 3)  # or a volume


@stored
class UnrolledDMS(Parts):
    """A few edge steps and image steps with learned weights, in one of four architectures.

    - ``"differences"`` is SL-PAM itself, with a β, λ and step size for each iteration.
    - ``"maps"`` is SL-PAM itself, with maps of β and λ for each iteration from a small network.
    - ``"learned"`` is gated filters in its pattern, with no β, λ, prox or energy.
    - ``"multiscale"`` adds corrections at coarser scales to those, for real noise.

    The first starts as ``SLPAM(beta, lam, tol=0, max_iter=stages)``. The last two work on ``z/σ``
    with zero-mean filters, so one set of weights serves any units and offset, and their ``edges``
    are read off their output. For the last, ``sigma`` is not σ but the image's ``noise_scale``.

    Args:
        channels: of the images.
        stages: how many steps of each kind.
        operator: which architecture.
        filters: how many a learned ``D`` has.
        width: how many features set the thresholds.
        beta: where each stage's β starts, in the first two architectures.
        lam: the same for λ.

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
        checks.check_choice(operator, "operator", ARCHITECTURES)
        sizes = {"channels": channels, "stages": stages, "filters": filters, "width": width}
        self.settings = {
            **{name: checks.check_count(size, name) for name, size in sizes.items()},
            "operator": operator,
            "beta": float(checks.as_positive(beta, "beta")),
            "lam": float(checks.as_positive(lam, "lam")),
        }
        self.channels, self.tile = channels, 768
        for name, part in ARCHITECTURES[operator].parts(**self.settings).items():
            setattr(self, name, part)

    @property
    def takes_scale(self) -> bool:
        """Whether ``sigma`` is the image's ``noise_scale``, and not the level of white noise."""
        return self.settings["operator"] == "multiscale"

    @classmethod
    def pretrained(
        cls, channels: int = 1, *, noise: str = "white", exact: bool = False
    ) -> UnrolledDMS:
        """A network that ships in the package.

        Args:
            channels: 1 for grey, or 3 for colour.
            noise: ``"white"`` for the ``"learned"`` one, or ``"real"`` for the ``"multiscale"``.
            exact: SL-PAM itself, with ``"maps"``. It is for grey images with white noise.
        """
        checks.check_choice(channels, "channels", _PRETRAINED)
        checks.check_choice(noise, "noise", ("white", "real"))
        if exact and (channels, noise) != (1, "white"):
            raise ValueError("The exact network ships only for one channel and white noise.")
        name = _PRETRAINED[channels] + "-real" * (noise == "real") + "-exact" * exact
        return deepcopy(cls._shipped(name, torch.get_default_dtype(), torch.get_default_device()))

    @classmethod
    @cache
    def _shipped(cls, name: str, _dtype: torch.dtype, _device: torch.device) -> UnrolledDMS:
        """Read once in a process, for each of torch's defaults. Callers get copies to change."""
        with torch.inference_mode(False):
            return cls.load(Path(__file__).with_name("weights") / f"{name}.safetensors")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> UnrolledDMS:
        """Read what ``save``, ``dms-torch train`` or ``dms-torch adapt`` wrote."""
        weights, settings = load_tensors(path, *_FORMAT)
        try:
            with torch.random.fork_rng(devices=[]):  # the random start is overwritten anyway
                model = cls(**settings)
            model.load_state_dict(weights)
            for values in weights.values():
                checks.check_finite(values, "A weight")
        except (TypeError, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{path} is damaged: its weights are not finite, or do not fit its settings. "
                "Copy it again, or train or adapt anew."
            ) from error
        return model.eval()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the weights to one safetensors file."""
        save_tensors(path, self.state_dict(), *_FORMAT, self.settings)

    def forward(
        self, noisy: Tensor, sigma: Numbers | None = None, *, noise: Noise = None
    ) -> UnrolledSolution:
        """Denoise ``(B, C, H, W)``. ``sigma`` is in its units, and estimated if not given.

        Only ``"multiscale"`` takes ``noise``, a ``NoiseModel``. It then removes little more than
        that. Without one it judges the noise by itself, and nothing bounds what it removes.
        """
        return UnrolledSolution(*self._run(noisy, sigma, noise, with_edges=True))

    def restore(
        self, noisy: Tensor, sigma: Numbers | None = None, *, noise: Noise = None
    ) -> Tensor:
        """``forward(noisy, sigma).image``, without the work for the rest."""
        return self._run(noisy, sigma, noise, with_edges=False)[0]

    def _run(
        self, noisy: Tensor, sigma: Numbers | None, noise: Noise, with_edges: bool
    ) -> list[Tensor]:
        checks.check_batch(noisy)
        if noisy.shape[1] != self.channels:
            raise ValueError(
                f"noisy has {noisy.shape[1]} channel(s), but this network takes {self.channels}. "
                "Use UnrolledDMS.pretrained(channels=1) or 3, or Denoiser(), which takes any."
            )
        if checks.is_free_to_read(noisy):
            checks.check_finite(noisy)
        work = noisy.to(checks.work_dtype(noisy))
        if sigma is None and self.takes_scale:
            level = above_zero(noise_scale(work).mean(1), work).reshape(-1, 1, 1, 1)
        else:
            level = noise_level(work, sigma)
        if noise is not None and not self.takes_scale:
            raise ValueError(
                "This network is for white noise. Pass its level as sigma, or use "
                'UnrolledDMS.pretrained(noise="real").'
            )
        if (hint := as_hint(noise, work)) is None:
            architecture = ARCHITECTURES[self.settings["operator"]]
            images = [work]

            def run(*parts: Tensor) -> list[Tensor]:
                return architecture.run(self, parts[0], level, with_edges)
        else:
            level = above_zero(hint.capped(level).flatten(), work).view_as(level)
            images, sample = [work, hint.deviation / level], hint.sample / level

            def run(*parts: Tensor) -> list[Tensor]:
                local = NoiseHint(parts[1], sample)
                return MULTISCALE.run_with_hint(self, parts[0], level, with_edges, local)

        with runnable_convolutions():
            outputs = in_tiles(run, images, _aligned(self.tile), self.reach(with_edges))
        return [output.to(noisy.dtype) for output in outputs]

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        """Weights from before there were hints get an encoder that ignores them."""
        own = prefix + "hint_encoder."
        has_corrections = any(name.startswith(prefix + "corrections.") for name in state)
        if self.takes_scale and has_corrections and not any(x.startswith(own) for x in state):
            state.update(self._untrained_encoder().state_dict(prefix=own))
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The same for a network that was pickled whole."""
        super().__setstate__(state)
        if self.takes_scale and "hint_encoder" not in self._modules:
            self.hint_encoder = self._untrained_encoder().to(next(self.parameters()))

    def _untrained_encoder(self) -> HintEncoder:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return HintEncoder(self.channels, self.settings["width"])

    def shortened(self) -> UnrolledDMS:
        """A view of the gated filters that stops after two thirds. The others stay whole."""
        if self.settings["operator"] != "learned" or len(self.stages) < 2:
            return self
        brief = copy(self)
        brief._modules = dict(self._modules)
        brief.stages = self.stages[: -(-2 * len(self.stages) // 3)]
        brief.stages_in_all = len(self.stages)
        return brief

    def restoring_parameters(self) -> list[nn.Parameter]:
        """The weights that ``restore`` uses: all but the boundary read-out's."""
        return [x for name, x in self.named_parameters() if not name.startswith("head.")]

    def reach(self, with_edges: bool = True) -> int:
        """How far away an input can matter, in pixels, rounded up to keep tiles aligned."""
        return _aligned(
            ARCHITECTURES[self.settings["operator"]].reach(len(self.stages), with_edges)
        )


def _aligned(pixels: int) -> int:
    return -(-pixels // ALIGNMENT) * ALIGNMENT


def above_zero(level: Tensor, noisy: Tensor) -> Tensor:
    """Replace a level of 0 by one too small to change the image."""
    floor = 1e-9 * noisy.detach().abs().amax((1, 2, 3)).to(level.dtype) + 1e-30
    return torch.where(level > 0, level, floor)


def noise_level(noisy: Tensor, sigma: Numbers | None) -> Tensor:
    """σ as ``(B, 1, 1, 1)``. A noise-free image gets one too small to change it."""
    if sigma is None:
        level = above_zero(estimate_sigma(noisy).to(checks.work_dtype(noisy)), noisy)
    else:
        level = checks.per_image(checks.as_positive(sigma, "sigma"), noisy, "sigma")
    return level.to(checks.work_dtype(noisy)).reshape(-1, 1, 1, 1)
