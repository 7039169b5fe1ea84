"""Tables on the screen, in Markdown, and on disk, in CSV."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dms_torch.io.atomic import atomic_file

Row = dict[str, Any]


def _text(value: Any) -> str:
    if value is None or isinstance(value, str | int):
        return "" if value is None else str(value)
    return f"{float(value):.0f}" if abs(value) >= 1000 else f"{float(value):.4g}"


def _cells(rows: Sequence[Row]) -> list[list[str]]:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return [columns, *([_text(row.get(name)) for name in columns] for row in rows)]


def show(title: str, rows: Sequence[Row]) -> None:
    header, *body = _cells(rows)
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [
        "| "
        + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        + " |"
        for line in (header, ["-" * width for width in widths], *body)
    ]
    tqdm.write("\n".join(["", title, "", *lines]))


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(_cells(rows))
    with atomic_file(path) as file:
        file.write(text.getvalue().encode())
