"""Keeping objects that were pickled whole, as by ``torch.save``, open in later releases."""

from __future__ import annotations

import sys
from dataclasses import is_dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, ForwardRef, TypeVar

Class = TypeVar("Class", bound=type)

PARTS = {
    "datasets.bsd": ("Item",),
    "learning.boundaries": ("BoundaryHead",),
    "learning.coarse": ("CoarseCorrection", "_Scale"),
    "learning.noise_hint": ("HintEncoder",),
    "learning.pretrained": ("Pretrained", "PretrainedReal"),
    "learning.splitting": ("Strength",),
    "learning.stages": ("FilterStage", "Surroundings"),
    "learning.volumes": ("Pass",),
    "model.lattice": ("Lattice",),
    "noise.correlation": ("Correlation",),
    "noise.curve": ("Curve",),
    "noise.outliers": ("Outliers",),
    "noise.simulation.parts": ("Simulated",),
    "pipeline.contours": ("Contours",),
    "pipeline.tuned_bands": ("TunedBands",),
    "pipeline.tuned_movie": ("TunedMovie",),
    "pipeline.tuned_network": ("TunedNetwork",),
    "pipeline.tuned_solver": ("TunedSolver",),
    "pipeline.tuned_volume": ("Route",),
    "segmentation.results": ("SegmentedFrames",),
    "solver.modules": ("SolverOptions",),
    "tuning.objective": ("Search", "Settings"),
}
"""Where the classes are that public objects hold. Pickles find them here, so names must stay."""
_PICTURE = {"Picture": "io.scene", "ImageFileError": "io.errors", "ImageFileWarning": "io.errors"}
MOVED = {
    "data": {},
    "data.bsd": {"BSD": "datasets.bsd"},
    "data.phantoms": {"Phantom": "datasets.phantoms"},
    "data.picture": _PICTURE,
    "io.picture": _PICTURE,
    "noise.simulator": dict.fromkeys(
        ("Camera", "Microscope", "simulate_noise"), "noise.simulation"
    ),
    "noise.simulator_camera": {"Camera": "noise.simulation"},
    "noise.simulator_parts": {"Simulated": "noise.simulation.parts"},
    "pipeline.solvers": {
        "TunedSolver": "pipeline.tuned_solver",
        "TunedNetwork": "pipeline.tuned_network",
    },
}
"""Modules that a release's pickles name and that are gone, with where each class now is."""


def stored(cls: Class) -> Class:
    """Have a class pickle as ``dms_torch.Name``, or as one of ``PARTS``, wherever its module is."""
    home = cls.__module__
    if issubclass(cls, tuple) or is_dataclass(cls):  # `get_type_hints` must still look at home
        texts: Any = {k: getattr(x, "__forward_arg__", x) for k, x in cls.__annotations__.items()}
        cls.__annotations__ = {k: ForwardRef(text, module=home) for k, text in texts.items()}
    # So that doctest still finds its examples.
    vars(sys.modules[home]).setdefault("__test__", {})[cls.__name__] = cls
    is_part = any(cls.__name__ in names for names in PARTS.values())
    cls.__module__ = __name__ if is_part else str(__package__)
    return cls


def __getattr__(name: str) -> Any:
    for home, names in PARTS.items():
        if name in names:
            return getattr(import_module(f"{__package__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = MOVED[self.__name__.partition(".")[2]]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__package__}.{homes[name]}"), name)


def register_moved_modules() -> None:
    """Let pickle find them. Nothing is imported until it asks for a class."""
    for name in MOVED:
        sys.modules[f"{__package__}.{name}"] = module = _MovedModule(f"{__package__}.{name}")
        module.__path__ = []
