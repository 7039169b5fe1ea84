"""The Berkeley segmentation images, as a torchvision dataset."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.utils.data._utils.collate import default_collate, default_collate_fn_map
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset
from torchvision.transforms.v2.functional import rgb_to_grayscale

from dms_torch.checks import check_choice
from dms_torch.datasets.download import download_folder
from dms_torch.stored import stored

_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".pnm", ".webp")


class Source(NamedTuple):
    """An archive, the folder wanted from it, where that goes under ``root``, and what it holds."""

    url: str
    inside: str
    folder: str
    counts: dict[str, int]
    md5: str | None = None


_BSDS500 = Source(
    "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/BSR/BSR_bsds500.tgz",
    "BSR/BSDS500",
    "BSDS500",
    {"train": 200, "val": 100, "test": 200},
    # Berkeley publishes none. Two unrelated projects that fetched the archive record this one.
    "0b17383ff0b21fe43d2f28e624203169",
)
# GitHub packs these two on demand, so they have no lasting checksum.
_BSD68 = Source(
    "https://github.com/cszn/DnCNN/archive/refs/heads/master.tar.gz",
    "DnCNN-master/testsets/BSD68",
    "BSD68",
    {"bsd68": 68},
)
_CBSD68 = Source(
    "https://github.com/clausmichele/CBSD68-dataset/archive/refs/heads/master.tar.gz",
    "CBSD68-dataset-master/CBSD68/original",
    "CBSD68",
    {"cbsd68": 68},
)
SOURCES = {"train": _BSDS500, "val": _BSDS500, "test": _BSDS500, "bsd68": _BSD68, "cbsd68": _CBSD68}


@stored
class Item(NamedTuple):
    """A pair that a ``DataLoader`` knows how to batch."""

    image: Any
    boundaries: Any


def _collate(items: Sequence[Item], **_: Any) -> list[Any]:
    columns: Any = zip(*items, strict=True)
    images, boundaries = columns
    if all(isinstance(x, Tensor) and x.ndim == 3 for x in (*images, *boundaries)):
        most = max(map(len, boundaries))
        boundaries = [torch.cat([x, x.new_zeros(most - len(x), *x.shape[1:])]) for x in boundaries]
        images, boundaries = _turned_alike(images), _turned_alike(boundaries)
    return [default_collate(list(images)), default_collate(list(boundaries))]


def _turned_alike(planes: Sequence[Tensor]) -> Sequence[Tensor]:
    if len({x.shape for x in planes}) == 1:
        return planes
    return [x.mT if x.shape[1] > x.shape[2] else x for x in planes]


default_collate_fn_map[Item] = _collate


@stored
class BSD(VisionDataset):
    """BSDS500 with its human boundaries (Arbeláez, Maire, Fowlkes and Malik, 2011), or BSD68.

    An item is ``(image, boundaries)``: a float ``(C, H, W)`` image in [0, 1], and a boolean
    ``(annotators, H, W)`` mask, which has no annotators for BSD68 and CBSD68. The images are
    offered for research use. BSD68 is drawn from ``val``: train on neither.

    A default ``DataLoader`` makes batches of them. Where a batch mixes the two orientations, its
    upright items are transposed, and those with fewer annotators get empty masks at the end.

    Args:
        root: the folder that holds ``BSDS500`` (or ``BSR/BSDS500``), ``BSD68`` and ``CBSD68``.
        split: ``"train"``, ``"val"`` or ``"test"`` of BSDS500, ``"bsd68"`` or ``"cbsd68"``.
        transform: applied to the image.
        target_transform: applied to the boundaries.
        transforms: applied to both together.
        download: fetch the split's archive if its folder is missing.
        grey: convert colour images to their luminance.
        url: a mirror of the archive. If it differs from the published one, a warning says how.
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
            address = url or source.url
            download_folder(address, source.inside, folder, partial(_check, split, address))

        images, self._truth = _folders(folder, split)
        self.files = _images_in(images)
        if not self.files:
            raise FileNotFoundError(
                f"There are no images in {images}. Pass download=True, or fetch {source.url} "
                f"and put its folder {source.inside} at {folder}."
            )

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        with Image.open(self.files[index]) as file:
            upright: Any = ImageOps.exif_transpose(file)
            pixels = np.array(upright if upright.mode == "L" else upright.convert("RGB"))
        image = torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1) / 255
        if self.grey:
            image = rgb_to_grayscale(image)
        item = tv_tensors.Image(image), tv_tensors.Mask(self._boundaries(index, image))
        item = item if self.transforms is None else self.transforms(*item)
        return Item(*item) if type(item) is tuple and len(item) == 2 else item

    def _boundaries(self, index: int, image: Tensor) -> Tensor:
        if self._truth is None:
            return torch.zeros(0, *image.shape[1:], dtype=torch.bool)
        from scipy.io import loadmat

        path = self._truth / f"{self.files[index].stem}.mat"
        if not path.is_file():
            raise FileNotFoundError(f"{path} is missing. It is part of {_BSDS500.url}.")
        drawings = loadmat(path)["groundTruth"][0]
        return torch.from_numpy(np.stack([each["Boundaries"][0, 0] > 0 for each in drawings]))


def _folders(folder: Path, split: str) -> tuple[Path, Path | None]:
    """Those of a split's images and of its boundaries."""
    if SOURCES[split] is not _BSDS500:
        return folder, None
    return folder / "data" / "images" / split, folder / "data" / "groundTruth" / split


def _images_in(folder: Path) -> list[Path]:
    return sorted(x for x in folder.glob("[!.]*") if x.suffix.lower() in _SUFFIXES)


def _check(wanted: str, url: str, folder: Path, md5: str) -> None:
    """Refuse a download that is unusable, or that comes from the official address and differs."""
    source, differences = SOURCES[wanted], []
    if source.md5 not in (None, md5):
        differences.append(f"its MD5 is {md5}, not {source.md5}")
    for split, count in source.counts.items():
        images, truth = _folders(folder, split)
        files = _images_in(images)
        if split == wanted and not files:
            raise OSError(f"{url} holds no images of {split}.")
        if len(files) != count:
            differences.append(f"{split} has {len(files)} images, not {count}")
        for file in files:
            if truth and not (truth / f"{file.stem}.mat").is_file():
                raise OSError(f"{url} lacks the boundaries of {file.name}.")
            try:
                with Image.open(file) as image:
                    image.load()
            except (OSError, SyntaxError) as error:
                raise OSError(f"{url} holds a damaged image, {file.name}.") from error
    message = f"{url} is not the published archive: {'; '.join(differences)}."
    if differences and url == source.url:
        raise OSError(
            f"{message} If you trust it, put its folder {source.inside} in place yourself."
        )
    if differences:
        warnings.warn(message, stacklevel=4)
