"""Keeping objects that were pickled whole, as by ``torch.save``, open in later releases."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "data": {},
    "data.bsd": {"BSD": "datasets.bsd"},
    "data.phantoms": {"Phantom": "datasets.phantoms"},
    "data.picture": dict.fromkeys(("Picture", "ImageFileError", "ImageFileWarning"), "io.picture"),
    "pipeline.solvers": {
        "TunedSolver": "pipeline.tuned_solver",
        "TunedNetwork": "pipeline.tuned_network",
    },
}
"""Modules that a release's pickles name and that are gone, with where each class now is."""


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
