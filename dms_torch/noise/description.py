"""A noise model in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from dms_torch.noise.channels import own_channels
from dms_torch.noise.correlation import Correlation
from dms_torch.noise.curve import Curve

if TYPE_CHECKING:
    from dms_torch.noise.model import NoiseModel


def describe(noise: NoiseModel) -> str:
    """One line: the kind of noise, then whatever else was found."""
    if noise.sigma == 0:
        return "No noise."
    own = own_channels(noise.sources) if len(noise.curves) > 1 else []
    curves = [noise.curves[k] for k in own] or noise.curves
    parts = [_variance(curves) if curves else f"noise of deviation {noise.sigma:.3g}"]
    if noise.is_white:
        parts[0] = f"white {parts[0]}"
    if noise.correlation:
        parts += _correlations(noise.correlation)
    if noise.copies > 1:
        parts.append("repeated between channels")
    for deviation, lines in zip(noise.stripes, ("rows", "columns"), strict=True):
        if deviation:
            parts.append(f"striped {lines} of deviation {deviation:.3g}")
    if noise.outliers and noise.outliers.share:
        parts.append(f"{100 * noise.outliers.share:.2g} % of the pixels hot or dead")
    if bounds := [f"{x:.6g}" for x in noise.clipping if x is not None]:
        parts.append(f"clipped at {' and '.join(bounds)}")
    if noise.mosaic:
        parts.append("in the four planes of a raw colour mosaic")
    text = "; ".join(parts)
    return f"{text[0].upper()}{text[1:]}."


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{x:.0f}" if 1e3 <= abs(x) < 1e7 else f"{x:.3g}" for x in values)


def _variance(curves: Iterable[Curve]) -> str:
    curves = list(curves)
    deviations = _listed(math.sqrt(curve.variances[0]) for curve in curves)
    if all(curve.is_constant for curve in curves):
        return f"noise of deviation {deviations} by channel"
    if all(len(curve.levels) == 1 for curve in curves):
        gains, levels = _listed(x.gain for x in curves), _listed(x.levels[0] for x in curves)
        return (
            f"shot noise with a gain of {gains}, and a deviation of {deviations} at level {levels}"
        )
    spread = np.sqrt([x for curve in curves for x in curve.variances])
    return (
        f"noise whose deviation goes from {spread.min():.3g} to {spread.max():.3g} with the level"
    )


def _correlations(correlation: Correlation) -> Iterable[str]:
    down, across = correlation.neighbours
    if max(abs(down), abs(across)) >= 0.005:
        yield f"neighbours correlated by {abs(down):.2f} down and {abs(across):.2f} across"
    if correlation.axial:
        yield f"slices correlated by {correlation.axial:.2f}"
    if len(correlation.mixing) > 1:
        pairs = correlation.between_channels[np.triu_indices(correlation.channels, 1)]
        yield f"channels correlated by up to {pairs[np.abs(pairs).argmax()]:.2f}"
