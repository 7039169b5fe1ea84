"""Tables of measures, as CSV."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dms_torch.io.atomic import atomic_file

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(
    path: str | os.PathLike[str], parts: Mapping[str, Any] | Iterable[Mapping[str, Any]]
) -> None:
    """Write a dict of columns, or several, one below the other.

    A single value is repeated down its part, and a column that a part lacks is left empty. Text
    that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    parts = [parts] if isinstance(parts, Mapping) else list(parts)
    names = list(dict.fromkeys(name for part in parts for name in part))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, names))
    for part in parts:
        columns = np.broadcast_arrays(*(np.atleast_1d(part.get(name, "")) for name in names))
        writer.writerows(zip(*(map(_cell, x.tolist()) for x in columns), strict=True))
    content = text.getvalue()
    with atomic_file(path) as file:
        # Excel reads UTF-8 only after a byte-order mark.
        file.write(content.encode("ascii" if content.isascii() else "utf-8-sig", "replace"))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
