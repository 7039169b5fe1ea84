"""The parts of a noise model in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from dms_torch.noise.correlation import Correlation
from dms_torch.noise.curve import Curve


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{x:.0f}" if 1e3 <= abs(x) < 1e7 else f"{x:.3g}" for x in values)


def describe_variance(curves: Iterable[Curve]) -> str:
    """How it follows the level in each channel."""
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


def describe_correlations(correlation: Correlation) -> Iterable[str]:
    """A phrase for each kind that there is."""
    down, across = correlation.neighbours
    if max(abs(down), abs(across)) >= 0.005:
        yield f"neighbours correlated by {abs(down):.2f} down and {abs(across):.2f} across"
    if correlation.axial:
        yield f"slices correlated by {correlation.axial:.2f}"
    if len(correlation.mixing) > 1:
        pairs = correlation.between_channels[np.triu_indices(correlation.channels, 1)]
        yield f"channels correlated by up to {pairs[np.abs(pairs).argmax()]:.2f}"
