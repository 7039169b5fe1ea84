"""The one image-wide number that the networks for real noise need."""

from __future__ import annotations

from torch import Tensor

from dms_torch import checks
from dms_torch.learning.padding import repeat_border

_PASSES = 4
"""Of a [1, 2, 1] filter: a blur with σ = 1.4 pixels."""


def noise_scale(noisy: Tensor) -> Tensor:
    """The size of the fine detail in each channel of ``(B, C, H, W)``, noise and all: ``(B, C)``.

    It is ``1.25 · mean |z − blur(z)|``, a little under σ for pure white noise. Regions that are
    exactly flat, such as padding, do not count, and a constant channel gives 0.

    >>> noise_scale(torch.ones(2, 3, 8, 8)).tolist()
    [[0.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    checks.check_batch(noisy)
    image = noisy.detach().to(checks.work_dtype(noisy))
    image = image - image[..., :1, :1]  # an offset would cost precision
    smooth = repeat_border(image, _PASSES, _PASSES, _PASSES)
    for _ in range(2 * _PASSES):  # means of equal values are exact, so flat regions give exactly 0
        smooth = (smooth[..., 1:, :] + smooth[..., :-1, :]) / 2
        smooth = (smooth[..., 1:] + smooth[..., :-1]) / 2
    detail = (image - smooth).abs()
    return 1.25 * detail.sum((2, 3)) / detail.count_nonzero((2, 3)).clamp_min(1)
