"""``Plan``: what ``fit`` found, ready to be applied, saved and loaded."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from dms_torch.learning.storage import load_tensors, save_tensors
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.arrays import as_batch
from dms_torch.progress import progress_bar

_FORMAT = "plan", 1
_SETTINGS = "_extra_state"


class Plan(nn.Module):
    """A noise model, and a solver or network tuned to it. ``fit`` makes one.

    Call it on anything that ``denoise`` takes, in the units of the sample. Nothing is tuned again.
    The plan that ``denoise`` gives for a batch has a tuning for each image, and takes its like.

    >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
    >>> fit(frames).save("plan.safetensors")
    >>> Plan.load("plan.safetensors")(frames[0]).image.shape
    torch.Size([1, 48, 48])
    """

    _version = 2
    model: ClassVar[str]

    def __init__(
        self, noises: Sequence[NoiseModel], channel_axis: int | None, **tuning: Tensor
    ) -> None:
        super().__init__()
        self.noises, self.channel_axis = tuple(noises), channel_axis
        for name, values in tuning.items():
            self.register_buffer(name, values.clone())

    @property
    def noise(self) -> NoiseModel | tuple[NoiseModel, ...]:
        """The noise that it removes. A plan with a tuning for each image has one for each."""
        return self.noises[0] if len(self.noises) == 1 else self.noises

    def forward(self, noisy: Any) -> Any:
        """A ``Solution``, or the network's ``UnrolledSolution``, arranged as ``denoise``'s."""
        batch, arrangement = as_batch(noisy, self.channel_axis)
        image, *rest = solution = self.solve(batch)
        return type(solution)(arrangement.restore(image), *map(arrangement.unbatch, rest))

    def solve(self, batch: Tensor) -> Any:
        """The same for a checked ``(B, C, H, W)`` batch."""
        if len(self.noises) == 1:
            return self._solve(batch, 0)
        if len(self.noises) != len(batch):
            raise ValueError(
                f"This solver was tuned on {len(self.noises)} images, but got {len(batch)}. "
                "Use fit() to get a plan for any number."
            )
        images = progress_bar(batch.split(1), desc="Denoising")
        return joined([self._solve(image, index) for index, image in enumerate(images)])

    def _solve(self, batch: Tensor, index: int) -> Any:
        """Apply one of the tunings."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, with a format version."""
        settings = {"model": self.model, "count": len(self.noises), **self._options()}
        save_tensors(path, self.state_dict(), *_FORMAT, settings)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Plan:
        """Read what ``save`` wrote."""
        from dms_torch.pipeline.tuned_network import TunedNetwork
        from dms_torch.pipeline.tuned_solver import TunedSolver

        kinds = {kind.model: kind for kind in (TunedSolver, TunedNetwork)}
        tensors, settings = load_tensors(path, *_FORMAT)
        try:
            plan = kinds[settings.pop("model")]._blank(**settings)
            plan.load_state_dict(tensors)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is a damaged plan ({error!r}). Fit it again.") from error
        return plan

    def _options(self) -> dict[str, Any]:
        """What ``_blank`` needs: the caller's choices, which are no part of the state."""
        return {"channel_axis": self.channel_axis}

    @classmethod
    def _blank(cls, count: int, **options: Any) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        raise NotImplementedError

    def _fitted(self) -> dict[str, Any]:
        """What was fitted beside the tensors, as plain values."""
        return {"noises": [noise.to_dict() for noise in self.noises]}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        self.noises = tuple(map(NoiseModel.from_dict, fitted["noises"]))

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        """Complete a ``state`` of version 1, which knew white noise only. Returns ``_fitted``."""
        raise NotImplementedError

    def get_extra_state(self) -> Tensor:
        """As bytes of JSON, so that a ``state_dict`` holds nothing but tensors."""
        return _as_bytes(self._fitted())

    def set_extra_state(self, state: Tensor) -> None:
        self._set_fitted(json.loads(bytes(state.tolist())))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own = (prefix + name for name in self._buffers)
        if prefix + _SETTINGS not in state and all(name in state for name in own):
            state[prefix + _SETTINGS] = _as_bytes(self._migrate(state, prefix))
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Keep the tuning as it is: its units may not fit half precision, and it is only read."""
        return super()._apply(lambda x: x.to(fn(x).device), recurse)


def joined(solutions: Sequence[Any]) -> Any:
    """Solutions for parts of a batch, as one."""
    if len(solutions) == 1:
        return solutions[0]
    return type(solutions[0])(*map(torch.cat, zip(*solutions, strict=True)))


def _as_bytes(values: dict[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")
