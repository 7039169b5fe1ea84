"""The training images, as torchvision datasets held in memory."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d
from torchvision.datasets import VisionDataset
from torchvision.transforms.v2.functional import rgb_to_grayscale

from dms_torch.datasets.bsd import BSD
from dms_torch.io.conversion import white_of
from dms_torch.io.files import SUFFIXES, read_image

HELD_ASIDE = 20
"""Every twentieth image is for validation."""


class Images(VisionDataset):
    """Images ``(C, H, W)``. To train boundaries, the annotators' agreement is one more channel."""

    def __init__(
        self, images: list[Tensor], transform: Callable[..., Tensor] | None = None
    ) -> None:
        super().__init__(transform=transform)
        self.images = images

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> Tensor:
        return self.transform(self.images[index]) if self.transform else self.images[index]


def load(
    root: Path, channels: int | None, boundaries: bool = False
) -> tuple[list[Tensor], list[Tensor]]:
    """BSDS500's ``train`` if ``root`` holds it, or else its images: (to train on, held aside).

    With no ``channels``, colour stays colour and anything else is split into planes.
    """
    if boundaries or holds_bsd(root):
        dataset = BSD(root, "train", grey=channels == 1)
        images = [_with_agreement(*dataset[i], boundaries) for i in range(len(dataset))]
    else:
        files = sorted(x for x in root.rglob("[!.]*") if x.suffix.lower() in SUFFIXES)
        images = [frame for file in files for frame in _frames(file, channels)]
    if len(images) < 2:
        raise ValueError(
            f"{root} holds {len(images)} image(s). Training needs two, to hold one aside."
        )
    return [x for i, x in enumerate(images) if i % HELD_ASIDE], images[::HELD_ASIDE]


def holds_bsd(root: Path) -> bool:
    return (root / "BSDS500").is_dir() or (root / "BSR").is_dir()


def _with_agreement(image: Tensor, drawings: Tensor, boundaries: bool) -> Tensor:
    image = image.as_subclass(Tensor)
    if not boundaries:
        return image
    nearby = max_pool2d(drawings.as_subclass(Tensor).float(), 3, stride=1, padding=1)
    return torch.cat([image, nearby.mean(0, keepdim=True)])


def _frames(file: Path, channels: int | None) -> list[Tensor]:
    picture = read_image(file)
    frames = torch.from_numpy((picture.pixels / white_of(picture)).astype(np.float32))
    channels = channels or (3 if frames.shape[1] == 3 else 1)
    if channels == 1:
        frames = rgb_to_grayscale(frames) if frames.shape[1] == 3 else frames.flatten(0, 1)[:, None]
    if frames.shape[1] != channels:
        raise ValueError(
            f"{file} has {frames.shape[1]} channel(s), but the model takes {channels}."
        )
    return list(frames)
