"""SUGAR T-ROF, the paper's rival, on grey batches.

Total-variation denoising, ``min ½‖u − z‖² + w Σ‖∇u‖``, has its weight tuned by SUGAR (Deledalle,
Vaiter, Fadili and Peyré, 2014). Cai and Steidl's iterated thresholding (2013) then cuts the result
into regions, whose borders are the contours.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from skimage.filters import threshold_multiotsu
from torch import Tensor
from torch.nn.functional import pad

from experiments.measures import add_noise, squared_error

ITERATIONS = 200
EVALUATIONS = 6


class Segmentation(NamedTuple):
    image: Tensor
    contours: Tensor


def _gradient(image: Tensor) -> Tensor:
    """From ``(..., 1, H, W)`` to ``(..., 2, H, W)``."""
    field = image.new_zeros(*image.shape[:-3], 2, *image.shape[-2:])
    field[..., :1, :-1, :] = image[..., 1:, :] - image[..., :-1, :]
    field[..., 1:, :, :-1] = image[..., 1:] - image[..., :-1]
    return field


def _divergence(field: Tensor) -> Tensor:
    total = field[..., :1, :, :] + field[..., 1:, :, :]
    total[..., 1:, :] -= field[..., :1, :-1, :]
    total[..., 1:] -= field[..., 1:, :, :-1]
    return total


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first[:, :1] * second[:, :1] + first[:, 1:] * second[:, 1:]


def rof(
    noisy: Tensor, weight: Tensor, iterations: int = ITERATIONS, derivative: bool = False
) -> Tensor:
    """Beck and Teboulle's fast projected gradient on the dual.

    Returns ``u`` stacked, along a new first axis, with ``∂u/∂w`` if that is asked for. All but the
    projection is linear, so the derivative rides along the same lines.
    """
    weight = weight.view(-1, 1, 1, 1)
    data = torch.stack([noisy, torch.zeros_like(noisy)][: 1 + derivative])
    dual = ahead = torch.zeros_like(_gradient(data))
    pace = 1.0
    for _ in range(iterations):
        moved = torch.add(ahead, _gradient(data + _divergence(ahead)), alpha=1 / 8)
        length_sq = _dot(moved[0], moved[0])
        length = torch.maximum(length_sq, weight.square()).sqrt()
        projected = moved * (weight / length)
        if derivative:
            d_shrink = (1 - weight * _dot(moved[0], moved[1]) / length.square()) / length
            projected[1] += moved[0] * (d_shrink * (length_sq > weight.square()))
        before, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        dual, ahead = projected, torch.lerp(dual, projected, 1 + (before - 1) / pace)
    return data + _divergence(dual)


def tune(noisy: Tensor, sigma: Tensor, seed: int = 0, iterations: int = 50) -> Tensor:
    """Each image's weight, by secant steps on SUGAR in ``log w``, keeping the lowest SURE."""
    size = noisy[0].numel()
    count = min(5, math.ceil(100_000 / size))
    probes = add_noise(noisy.new_zeros(count, 1, *noisy.shape[1:]), 1, seed + 1_000_003)
    step = 2 * sigma / size**0.3
    inputs = torch.cat([noisy[None], noisy + step.view(-1, 1, 1, 1) * probes]).flatten(0, 1)

    def risk(weight: Tensor) -> tuple[Tensor, Tensor]:
        solved = rof(inputs, weight.repeat(count + 1), iterations, True).unflatten(
            1, (count + 1, -1)
        )
        traces = ((solved[:, 1:] - solved[:, :1]) * probes).flatten(3).sum(3).mean(1)
        image, slope = solved[:, 0]
        fits = torch.stack(
            [squared_error(image, noisy), 2 * (slope * (image - noisy)).flatten(1).sum(1)]
        )
        sure, sugar = fits + 2 * sigma.square() / step * traces
        return sure, weight * sugar

    points, sures, slopes = [(0.7 * sigma).log()], [], []
    for _ in range(EVALUATIONS):
        sure, slope = risk(points[-1].exp())
        sures.append(sure)
        slopes.append(slope)
        move = -0.3 * slope.sign()
        if len(points) > 1:
            curvature = (slope - slopes[-2]) / (points[-1] - points[-2])
            move = torch.where(curvature > 0, -slope / curvature, move).clamp(-0.7, 0.7)
        if move.abs().max() < 0.02:
            break
        points.append(points[-1] + move)
    return torch.stack(points).gather(0, torch.stack(sures).argmin(0)[None])[0].exp()


def regions(image: Tensor, data: Tensor, count: int = 3) -> Tensor:
    """Label one image. Each threshold moves to halfway between the data's means on its two sides.

    Multi-level Otsu gives the best start that clustering can.
    """
    values, observed = image.cpu().numpy(), data.cpu().numpy()
    labels = np.digitize(values, threshold_multiotsu(values, count))
    for _ in range(100):
        means = np.sort([observed[labels == label].mean() for label in np.unique(labels)])
        labels, before = np.digitize(values, (means[1:] + means[:-1]) / 2), labels
        if np.array_equal(labels, before):
            break
    return torch.from_numpy(labels).to(image.device)


def segment(noisy: Tensor, weight: Tensor) -> Segmentation:
    """Denoise, and mark the pixels whose lower or right neighbour is in another region."""
    image = rof(noisy, weight)[0]
    labels = torch.stack([regions(*pair) for pair in zip(image, noisy, strict=True)])
    contours = pad(labels.diff(dim=-2) != 0, (0, 0, 0, 1)) | pad(labels.diff() != 0, (0, 1))
    return Segmentation(image, contours)
