"""Denoise an image and find its contours, with no parameter to set. Start with ``denoise``."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dms_torch.stored import register_moved_modules

__version__ = "0.1.0"
register_moved_modules()

# Each name is imported when first used, so that `dms-torch --help` need not wait for torch.
_HOMES = {
    "checks": ("NoiseWarning",),
    "datasets.bsd": ("BSD",),
    "datasets.phantoms": ("Phantom", "cells", "ellipses", "losange"),
    "io.errors": ("ImageFileError", "ImageFileWarning"),
    "io.files": ("open_image", "read_image", "write_image"),
    "io.outlines": ("write_outlines",),
    "io.scene": ("Picture", "Scene"),
    "io.streaming": ("write_scenes",),
    "io.tables": ("write_table",),
    "learning.denoiser": ("Denoiser",),
    "learning.layer": ("DMSLayer",),
    "learning.unrolled": ("UnrolledDMS", "UnrolledSolution"),
    "model.penalties": ("EdgePenalty", "L1Penalty", "QuadraticPenalty"),
    "model.psf": ("prepare_psf",),
    "noise.model": ("NoiseModel",),
    "noise.sigma": ("estimate_sigma",),
    "noise.simulation": ("Camera", "Microscope", "simulate_noise"),
    "pipeline.blocks": ("LazySolution",),
    "pipeline.denoising": ("Denoised", "denoise"),
    "pipeline.fitting": ("Plan", "estimate_noise", "fit"),  # with every kind that Plan.load reads
    "pipeline.regions": ("regions",),
    "pipeline.segmenting": ("segment",),
    "segmentation.results": ("Segmentation",),
    "solver.modules": ("SLPAM", "DifferentiatedSLPAM"),
    "solver.results": ("DifferentiatedSolution", "Solution"),
    "tuning.grid": ("Grid", "grid_search"),
    "tuning.objective": ("Evaluation",),
    "tuning.optimizer": ("SugarOptimizer", "Tuning"),
    "tuning.risk": ("Risk", "stein_risk"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from dms_torch.checks import NoiseWarning as NoiseWarning
    from dms_torch.datasets.bsd import BSD as BSD
    from dms_torch.datasets.phantoms import Phantom as Phantom
    from dms_torch.datasets.phantoms import cells as cells
    from dms_torch.datasets.phantoms import ellipses as ellipses
    from dms_torch.datasets.phantoms import losange as losange
    from dms_torch.io.errors import ImageFileError as ImageFileError
    from dms_torch.io.errors import ImageFileWarning as ImageFileWarning
    from dms_torch.io.files import open_image as open_image
    from dms_torch.io.files import read_image as read_image
    from dms_torch.io.files import write_image as write_image
    from dms_torch.io.outlines import write_outlines as write_outlines
    from dms_torch.io.scene import Picture as Picture
    from dms_torch.io.scene import Scene as Scene
    from dms_torch.io.streaming import write_scenes as write_scenes
    from dms_torch.io.tables import write_table as write_table
    from dms_torch.learning.denoiser import Denoiser as Denoiser
    from dms_torch.learning.layer import DMSLayer as DMSLayer
    from dms_torch.learning.unrolled import UnrolledDMS as UnrolledDMS
    from dms_torch.learning.unrolled import UnrolledSolution as UnrolledSolution
    from dms_torch.model.penalties import EdgePenalty as EdgePenalty
    from dms_torch.model.penalties import L1Penalty as L1Penalty
    from dms_torch.model.penalties import QuadraticPenalty as QuadraticPenalty
    from dms_torch.model.psf import prepare_psf as prepare_psf
    from dms_torch.noise.model import NoiseModel as NoiseModel
    from dms_torch.noise.sigma import estimate_sigma as estimate_sigma
    from dms_torch.noise.simulation import Camera as Camera
    from dms_torch.noise.simulation import Microscope as Microscope
    from dms_torch.noise.simulation import simulate_noise as simulate_noise
    from dms_torch.pipeline.blocks import LazySolution as LazySolution
    from dms_torch.pipeline.denoising import Denoised as Denoised
    from dms_torch.pipeline.denoising import denoise as denoise
    from dms_torch.pipeline.fitting import estimate_noise as estimate_noise
    from dms_torch.pipeline.fitting import fit as fit
    from dms_torch.pipeline.plan import Plan as Plan
    from dms_torch.pipeline.regions import regions as regions
    from dms_torch.pipeline.segmenting import segment as segment
    from dms_torch.segmentation.results import Segmentation as Segmentation
    from dms_torch.solver.modules import SLPAM as SLPAM
    from dms_torch.solver.modules import DifferentiatedSLPAM as DifferentiatedSLPAM
    from dms_torch.solver.results import DifferentiatedSolution as DifferentiatedSolution
    from dms_torch.solver.results import Solution as Solution
    from dms_torch.tuning.grid import Grid as Grid
    from dms_torch.tuning.grid import grid_search as grid_search
    from dms_torch.tuning.objective import Evaluation as Evaluation
    from dms_torch.tuning.optimizer import SugarOptimizer as SugarOptimizer
    from dms_torch.tuning.optimizer import Tuning as Tuning
    from dms_torch.tuning.risk import Risk as Risk
    from dms_torch.tuning.risk import stein_risk as stein_risk


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
