"""The options that ``denoise`` and ``fit`` share."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dms_torch import checks
from dms_torch.model.blur import as_kernel, check_kernel_fits
from dms_torch.model.lattice import Lattice, as_lattice
from dms_torch.noise.model import NoiseModel
from dms_torch.tuning.optimizer import PRESETS


@dataclass(frozen=True, eq=False)
class Options:
    """Checked, with ``blur`` as normalised kernels and ``spacing`` as relative steps."""

    preset: str = "default"
    seed: int = 0
    channel_axis: int | None = None
    model: str = "dms"
    shared_edges: bool = True
    noise: str | NoiseModel = "auto"
    blur: Any = None
    spacing: Sequence[float] | None = None
    weights: str | os.PathLike[str] | None = None
    needs_gradient: bool = False

    def __post_init__(self) -> None:
        checks.check_choice(self.model, "model", ("dms", "unrolled"))
        checks.check_choice(self.preset, "preset", PRESETS)
        checks.check_count(self.seed, "seed", minimum=0)
        if not isinstance(self.noise, NoiseModel | str) or (
            isinstance(self.noise, str) and self.noise not in ("auto", "white")
        ):
            raise ValueError(f'noise is {self.noise!r}. Pass "auto", "white" or a NoiseModel.')
        if self.model == "unrolled" and not self.shared_edges:
            raise ValueError(
                'The network has one edge field. For shared_edges=False pass model="dms".'
            )
        if self.weights is not None and self.model != "unrolled":
            raise ValueError('weights are for the network. Pass model="unrolled" with them.')
        if isinstance(self.noise, NoiseModel):
            if self.preset == "paper" and not self.noise.is_white:
                raise ValueError("The paper's search knows white noise only. Leave preset out.")
            if self.noise.mosaic and (self.blur is not None or self.lattice.ndim == 3):
                raise ValueError("A raw mosaic takes no blur, and is no volume. Demosaic it first.")
        if self.spacing is not None:
            object.__setattr__(self, "spacing", self.lattice.steps)
        if self.blur is not None:
            object.__setattr__(self, "blur", as_kernel(self.blur, self.lattice))

    def check_blur(self, shape: Sequence[int]) -> None:
        """Against the whole ``(B, C, *size)``: the blocks of a sample may be smaller than it."""
        if self.blur is not None:
            check_kernel_fits(self.blur, shape)

    @property
    def lattice(self) -> Lattice:
        return as_lattice(self.spacing)
