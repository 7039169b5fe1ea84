"""The Berkeley segmentation images, as a torchvision dataset."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset
from torchvision.transforms.v2.functional import rgb_to_grayscale

from dms_torch.checks import check_choice
from dms_torch.datasets.download import download_folder
from dms_torch.io.files import SUFFIXES, read_image


class Source(NamedTuple):
    """An archive, the folder wanted from it, and where that goes under ``root``."""

    url: str
    inside: str
    folder: str


_BSDS500 = Source(
    "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/BSR/BSR_bsds500.tgz",
    "BSR/BSDS500",
    "BSDS500",
)
_BSD68 = Source(
    "https://github.com/cszn/DnCNN/archive/refs/heads/master.tar.gz",
    "DnCNN-master/testsets/BSD68",
    "BSD68",
)
_CBSD68 = Source(
    "https://github.com/clausmichele/CBSD68-dataset/archive/refs/heads/master.tar.gz",
    "CBSD68-dataset-master/CBSD68/original",
    "CBSD68",
)
SOURCES = {"train": _BSDS500, "val": _BSDS500, "test": _BSDS500, "bsd68": _BSD68, "cbsd68": _CBSD68}


class BSD(VisionDataset):
    """BSDS500 with its human boundaries (Arbeláez, Maire, Fowlkes and Malik, 2011), or BSD68.

    An item is ``(image, boundaries)``: a float ``(C, H, W)`` image in [0, 1], and a boolean
    ``(annotators, H, W)`` mask, which has no annotators for BSD68 and CBSD68. The images are
    offered for research use. BSD68 is drawn from ``val``: train on neither.

    Args:
        root: the folder that holds ``BSDS500`` (or ``BSR/BSDS500``), ``BSD68`` and ``CBSD68``.
        split: ``"train"``, ``"val"`` or ``"test"`` of BSDS500, ``"bsd68"`` or ``"cbsd68"``.
        transform, target_transform, transforms: applied to the image, the boundaries, or both.
        download: fetch the split's archive if its folder is missing.
        grey: convert colour images to their luminance.
        url: a mirror of the archive.
    """

    def __init__(
        self,
        root: str | os.PathLike[str],
        split: str = "train",
        transform: Callable[..., Any] | None = None,
        download: bool = False,
        *,
        target_transform: Callable[..., Any] | None = None,
        transforms: Callable[..., Any] | None = None,
        grey: bool = False,
        url: str | None = None,
    ) -> None:
        super().__init__(os.fspath(root), transforms, transform, target_transform)
        check_choice(split, "split", SOURCES)
        self.split, self.grey = split, grey
        source = SOURCES[split]
        folder = Path(self.root, source.folder)
        if not folder.is_dir() and Path(self.root, source.inside).is_dir():
            folder = Path(self.root, source.inside)
        if download and not folder.is_dir():
            download_folder(url or source.url, source.inside, folder)

        annotated = source is _BSDS500
        images = folder / "data" / "images" / split if annotated else folder
        self._truth = folder / "data" / "groundTruth" / split if annotated else None
        self.files = sorted(x for x in images.glob("[!.]*") if x.suffix.lower() in SUFFIXES)
        if not self.files:
            raise FileNotFoundError(
                f"There are no images in {images}. Pass download=True, or fetch {source.url} "
                f"and put its folder {source.inside} at {folder}."
            )

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        image = torch.from_numpy(read_image(self.files[index]).pixels[0]) / 255
        if self.grey:
            image = rgb_to_grayscale(image)
        item = tv_tensors.Image(image), tv_tensors.Mask(self._boundaries(index, image))
        return item if self.transforms is None else self.transforms(*item)

    def _boundaries(self, index: int, image: Tensor) -> Tensor:
        if self._truth is None:
            return torch.zeros(0, *image.shape[1:], dtype=torch.bool)
        from scipy.io import loadmat

        path = self._truth / f"{self.files[index].stem}.mat"
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing. It is part of {_BSDS500.url}.")
        drawings = loadmat(path)["groundTruth"][0]
        return torch.from_numpy(np.stack([each["Boundaries"][0, 0] > 0 for each in drawings]))
