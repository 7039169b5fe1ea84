"""Denoise an image and find its contours, with no parameter to set. Start with ``denoise``."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported when first used, so that `dms-torch --help` need not wait for torch.
_HOMES = {
    "checks": ("NoiseWarning",),
    "datasets.bsd": ("BSD",),
    "io.files": ("read_image", "write_image"),
    "datasets.phantoms": ("ellipses", "losange"),
    "io.picture": ("ImageFileError", "ImageFileWarning", "Picture"),
    "learning.denoiser": ("Denoiser",),
    "learning.layer": ("DMSLayer",),
    "learning.unrolled": ("UnrolledDMS",),
    "model.penalties": ("EdgePenalty", "L1Penalty", "QuadraticPenalty"),
    "pipeline.denoising": ("denoise",),
    "solver.modules": ("SLPAM", "DifferentiatedSLPAM"),
    "tuning.grid": ("grid_search",),
    "noise.sigma": ("estimate_sigma",),
    "tuning.optimizer": ("SugarOptimizer",),
    "tuning.risk": ("stein_risk",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from dms_torch.checks import NoiseWarning as NoiseWarning
    from dms_torch.datasets.bsd import BSD as BSD
    from dms_torch.datasets.phantoms import ellipses as ellipses
    from dms_torch.datasets.phantoms import losange as losange
    from dms_torch.io.files import read_image as read_image
    from dms_torch.io.files import write_image as write_image
    from dms_torch.io.picture import ImageFileError as ImageFileError
    from dms_torch.io.picture import ImageFileWarning as ImageFileWarning
    from dms_torch.io.picture import Picture as Picture
    from dms_torch.learning.denoiser import Denoiser as Denoiser
    from dms_torch.learning.layer import DMSLayer as DMSLayer
    from dms_torch.learning.unrolled import UnrolledDMS as UnrolledDMS
    from dms_torch.model.penalties import EdgePenalty as EdgePenalty
    from dms_torch.model.penalties import L1Penalty as L1Penalty
    from dms_torch.model.penalties import QuadraticPenalty as QuadraticPenalty
    from dms_torch.noise.sigma import estimate_sigma as estimate_sigma
    from dms_torch.pipeline.denoising import denoise as denoise
    from dms_torch.solver.modules import SLPAM as SLPAM
    from dms_torch.solver.modules import DifferentiatedSLPAM as DifferentiatedSLPAM
    from dms_torch.tuning.grid import grid_search as grid_search
    from dms_torch.tuning.optimizer import SugarOptimizer as SugarOptimizer
    from dms_torch.tuning.risk import stein_risk as stein_risk


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
