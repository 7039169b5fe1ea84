"""The test of "noise or picture": the fitted model against an independent estimate."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

TOLERANCE = 1.3
"""By this ratio a fitted deviation may exceed what the witness allows."""
MAX_DOUBT = 2.0
"""Noise that may be over this many times what is believed is not known."""


@dataclass(frozen=True)
class Evidence:
    """Estimates of the noise's deviation, in the image's units, and what follows from them.

    Attributes:
        fitted: from the image's flattest parts. It is precise, unless they hold texture.
        low, likely, high: the 10 %, 50 % and 90 % quantiles by the witness, a learned estimator.
        white: as white noise in the calmest patches. It is read where the fit is above ``high``.

    >>> Evidence(fitted=21.0, low=2.9, likely=4.1, high=5.5).is_noise
    False
    """

    fitted: float
    low: float
    likely: float
    high: float
    white: float | None = None

    @property
    def ceiling(self) -> float:
        """The most that can be noise, be it fitted or removed.

        The witness can err low, so there is a tolerance, unless white noise bears it out.
        """
        high = min(self.high, MAX_DOUBT * self.likely)
        borne_out = self.white is not None and self.white >= self.low
        return max(high, math.sqrt(TOLERANCE) * self.likely) if borne_out else TOLERANCE * high

    @property
    def is_noise(self) -> bool:
        """Whether what was fitted is noise. If not, some of it is the picture."""
        return self.fitted <= self.ceiling

    @property
    def safe_level(self) -> float:
        """The most white noise to assume. The less sure the witness, the lower it is."""
        return math.sqrt(TOLERANCE * self.low * self.likely)

    @property
    def credible_level(self) -> float:
        """The most noise of the fitted kind to assume: the bottom of a wide range."""
        return self.high if self.high <= TOLERANCE * self.likely else self.low

    def rules_out(self, sigma: float) -> bool:
        """Whether this level is far below the witness's range."""
        return TOLERANCE * sigma < self.low

    def supports(self, sigma: float) -> bool:
        """Whether this level is known to within ``MAX_DOUBT``: too high and too low together."""
        too_high = max(1, sigma / self.likely)
        return too_high * self.high <= MAX_DOUBT * (self.likely if self.is_noise else sigma)

    def to_dict(self) -> dict[str, Any]:
        """As plain values, for JSON."""
        return asdict(self) | {"is_noise": self.is_noise}

    def __str__(self) -> str:
        verdict = "taken for noise" if self.is_noise else "partly picture, and less is removed"
        white = "" if self.white is None else f", or {self.white:.3g} as white noise"
        return (
            f"The fit gives a deviation of {self.fitted:.3g}{white}. A learned estimator gives "
            f"{self.likely:.3g} ({self.low:.3g} to {self.high:.3g}), so the fit is {verdict}."
        )
