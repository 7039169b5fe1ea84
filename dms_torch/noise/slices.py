"""A volume's noise is read from its slices, but for the correlation between them."""

from __future__ import annotations

from torch import Tensor


def as_slices(frames: Tensor, measured: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """From ``(F, C, Z, H, W)`` to ``(F·Z, C, H, W)``. Images stay as they are."""
    if frames.ndim == 4:
        return frames, measured
    if measured is not None:
        measured = measured.expand(len(frames), *measured.shape[1:]).movedim(2, 1).flatten(0, 1)
    return frames.movedim(2, 1).flatten(0, 1), measured


def axial_correlation(volumes: Tensor) -> float:
    """Of the finest detail, which is nearly all noise, between neighbouring slices."""
    details = volumes[:4, :, :16].diff(dim=3).diff(dim=4)[..., ::2, ::2]
    first, second = details[:, :, :-1], details[:, :, 1:]
    noisy = (first != 0) & (second != 0)
    if noisy.count_nonzero() < 1000:
        return 0.0
    alike, unlike = (float((first + k * second)[noisy].abs().median()) ** 2 for k in (1, -1))
    correlation = (alike - unlike) / (alike + unlike)
    return min(round(correlation, 2), 0.95) if correlation > 0.1 else 0.0
