"""Units of length and time, as files spell them."""

from __future__ import annotations

from typing import Any

import numpy as np

from dms_torch.io.raster import Raster

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10, "pm": 1e-12}
UNIT_NAMES = dict(
    zip(
        _METRES,
        ("meter", "centimeter", "millimeter", "micrometer", "nanometer", "angstrom", "picometer"),
        strict=True,
    )
)
_SYMBOLS = {name: symbol for symbol, name in UNIT_NAMES.items()}
_SYMBOLS |= dict.fromkeys(("um", "μm", "micron", "microns", "\\u00B5m"), "µm")
_SYMBOLS |= dict.fromkeys(("\u212b", "\\u00C5", "\\u212B"), "Å")
SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
SECONDS |= {"min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0}


def in_unit(length: float, unit: str | None, wanted: str | None) -> float:
    """Convert a length. One whose unit is unknown is left as it is."""
    given, asked = (_METRES.get(_SYMBOLS.get(x or "", x or "")) for x in (unit, wanted))
    return length * (given / asked) if given and asked else length


def calibration(lengths: Any, units: Any) -> dict[str, Any]:
    """The fields ``spacing`` and ``unit``, from whatever a file says of Z, Y and X."""
    units = [units] * 3 if units is None or isinstance(units, str) else units
    z, y, x = (
        in_unit(abs(float(length)), unit, units[2])
        if 0 < abs(float(length or 0)) < np.inf
        else None
        for length, unit in zip(lengths, units, strict=True)
    )
    if not (y or x):
        return {}
    return {"spacing": (z, y or x, x or y), "unit": _SYMBOLS.get(units[2], units[2]) or None}


def common_steps(first: Raster, second: Raster, ndim: int) -> tuple[Any, Any]:
    """Both images' steps along the last ``ndim`` axes, in one unit; or twice ``None``.

    A step counts only if both files state it in a known unit. If not, it is taken to be the same.
    """
    if not (first.spacing and second.spacing and {first.unit, second.unit} <= set(_METRES)):
        return None, None
    pairs = [
        (in_unit(own, first.unit, second.unit), other) if own and other else (other or 1.0,) * 2
        for own, other in zip(first.spacing[-ndim:], second.spacing[-ndim:], strict=True)
    ]
    return tuple(own for own, _ in pairs), tuple(other for _, other in pairs)
