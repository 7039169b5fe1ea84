"""Imports go one way only, also those inside functions."""

import ast
import graphlib
from pathlib import Path

import pytest

import dms_torch as dms

ROOT = Path(dms.__file__).parent
LAYERS = "cli napari pipeline movies segmentation learning tuning noise solver model io datasets"


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


@pytest.fixture(scope="module")
def imports():
    """What each module imports of the package. The top one only names things, lazily."""
    modules = {module_of(path): path for path in ROOT.rglob("*.py")}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {x if x in modules else node.module for x in named}
    return {name: (x & set(modules)) - {"dms_torch"} for name, x in graph.items()}


def test_no_files_import_each_other_in_a_circle(imports):
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_no_folder_imports_one_above_it(imports):
    depth = {folder: k for k, folder in enumerate(LAYERS.split())}
    pairs = ((name, other) for name, others in imports.items() for other in others)
    upwards = [
        (name, other)
        for name, other in pairs
        if depth.get(other.split(".")[1], 99) < depth.get(f"{name}.".split(".")[1], -1)
    ]
    assert upwards == []
