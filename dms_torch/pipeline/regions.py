"""``regions``: a label for every pixel."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from dms_torch import checks
from dms_torch.pipeline.segmenting import Frame, frame_grid, frames_of, is_result
from dms_torch.segmentation import partition
from dms_torch.segmentation.results import Segmentation

MIN_OUTLINED_SHARE = 0.97
"""Objects account for a sharp image if they agree with this share of its contours."""


def regions(out: Any, min_size: int | None = None) -> Tensor:
    """Number every pixel: the objects that ``segment`` finds, and the background as one more.

    A drawing or a phantom may hold more than objects on a background: tiles, lines, or shapes
    within shapes. If its edges are one pixel sharp, it is cut exactly along its contours instead.
    Their gaps are closed along the steepest line of the denoised image.

    Args:
        out: what ``denoise`` or a plan returned, with either model.
        min_size: regions of fewer pixels join the neighbour most like them. By default, of those
            that contours enclose, 16 in an image and 64 in a volume.

    Returns:
        int32 labels from 1, in the order of their first pixels: ``(H, W)`` or ``(Z, Y, X)``, after
        the batch axis if ``out`` has one. All the channels share them. ``labels.numpy()`` suits
        scikit-image's ``regionprops``.

    >>> noisy = cells((96, 96), count=7).image + 0.05 * torch.randn(1, 96, 96)
    >>> labels = regions(denoise(noisy))
    >>> labels.shape, int(labels.max())
    (torch.Size([96, 96]), 7)
    """
    if not is_result(out):
        raise TypeError(
            f"regions got a {type(out).__name__}. Pass the whole result of denoise(noisy) or "
            "plan(noisy): it needs both the image and the edges, in memory."
        )
    if min_size is not None:
        checks.check_count(min_size, "min_size")
    labels = torch.stack([regions_of(frame, min_size) for frame in frames_of(out)])
    return labels.view(*frame_grid(out), *labels.shape[1:])


def regions_of(frame: Frame, min_size: int | None = None) -> Tensor:
    """``regions`` for one frame."""
    image = frame.image.to(checks.work_dtype(frame.image)).nan_to_num(0, 0, 0)
    values = ((image - image.amin()) / ((image.amax() - image.amin()) or 1)).float().cpu().numpy()
    contours = (frame.edges > 0.5).any(1).cpu().numpy()
    found = frame._replace(image=image).segmented()
    if partition.is_sharp(values, contours) and not _accounts_for(found, contours.max(0)):
        labels = partition.enclosed_regions(values, contours, min_size or 4 ** len(contours))
    else:
        labels = found.labels.cpu().numpy()
        labels = partition.merged(labels, values, contours, min_size) if min_size else labels
    return torch.from_numpy(_in_order(labels)).to(image.device)


def _accounts_for(found: Segmentation, contours: np.ndarray) -> bool:
    if found.kind != "objects" or not found.count:
        return False
    near = ndimage.binary_dilation(found.borders().cpu().numpy())
    return bool(near[contours].sum() > MIN_OUTLINED_SHARE * contours.sum())


def _in_order(labels: np.ndarray) -> np.ndarray:
    flat = labels.ravel()
    runs = flat[np.r_[True, flat[1:] != flat[:-1]]]
    present, first = np.unique(runs, return_index=True)
    numbers = np.zeros(present[-1] + 1, np.int32)
    numbers[present[first.argsort()]] = np.arange(1, len(present) + 1)
    return numbers[labels]
