"""What MkDocs does to the pages, which are written to be read in the repository too."""

from __future__ import annotations

import re
from typing import Any

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

import dms_torch

SECTIONS = {
    "pipeline": "Denoising",
    "segmentation": "Objects",
    "noise": "Noise",
    "io": "Files",
    "learning": "Layers and networks",
    "solver": "Solvers",
    "model": "Blur and penalties",
    "tuning": "Tuning",
    "datasets": "Test images",
    "checks": "Warnings",
}
RESULT_TYPES = {"noise.simulation.parts": ("Simulated",), "datasets.bsd": ("Item",)}
"""Those that are not exported."""


def reference() -> str:
    """An entry for every public name, under the heading of its folder."""
    entries: dict[str, list[str]] = {folder: [] for folder in SECTIONS}
    for home, names in (*dms_torch._HOMES.items(), *RESULT_TYPES.items()):
        prefix = "dms_torch" if names[0] in dms_torch.__all__ else f"dms_torch.{home}"
        entries[home.partition(".")[0]] += [f"{prefix}.{name}" for name in names]
    lines = []
    for folder, paths in entries.items():
        functions_first = sorted(paths, key=lambda path: not path.islower())
        lines += [f"## {SECTIONS[folder]}", *(f"::: {path}" for path in functions_first)]
    return "\n\n".join(lines)


class Doctests(Preprocessor, Extension):
    """Show the examples of docstrings as code, where Markdown would see quotations."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(self, "doctests", 35)

    def run(self, lines: list[str]) -> list[str]:
        text = re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", "\n".join(lines), flags=re.M)
        return text.split("\n")


def on_config(config: Any) -> None:
    config.markdown_extensions.append(Doctests())


def on_page_markdown(markdown: str, **_: Any) -> str:
    # The site holds no source files, so a link to one becomes its path.
    markdown = re.sub(r"\[[^\]]+\]\(\.\./([^)#]+)[^)]*\)", r"`\1`", markdown)
    return markdown.replace("<!-- every public name -->", reference())
