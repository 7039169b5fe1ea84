"""The hints that ``segment`` takes. The command reads them before torch is loaded."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

from dms_torch.datasets import KINDS

MIN_DIAMETER = 2


def check_hints(kind: Any, diameter: Any, size: Sequence[float] | None = None) -> None:
    """Refuse hints that no image of this ``size``, in its finest pixels, could bear out."""
    if kind is not None and (not isinstance(kind, str) or kind not in KINDS):
        raise ValueError(f"kind is {kind!r}. Choose from {', '.join(map(repr, KINDS))}.")
    if diameter is None:
        return
    if isinstance(diameter, bool) or not isinstance(diameter, Real):
        raise TypeError(f"diameter is {diameter!r}. Pass one number: an object's width in pixels.")
    if not MIN_DIAMETER <= float(diameter) < float("inf"):
        raise ValueError(
            f"diameter is {float(diameter):g}. Pass an object's width in pixels, "
            f"{MIN_DIAMETER} or more, or leave it out."
        )
    if size and float(diameter) > max(size):
        raise ValueError(
            f"diameter is {float(diameter):g}, but the image is only {max(size):g} pixels across. "
            "Pass an object's width in pixels, or leave it out."
        )
