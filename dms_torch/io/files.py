"""``open_image``, ``read_image`` and ``write_image``."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dms_torch.io.conversion import check_finite, settle
from dms_torch.io.depth import choose_depth
from dms_torch.io.errors import (
    ImageFileError,
    check_declared_size,
    naming,
    reading,
)
from dms_torch.io.formats import (
    DICOM,
    FITS,
    HDF5,
    WRITERS,
    format_to_read,
    npy,
    suffix_of,
)
from dms_torch.io.scene import Picture, Scene
from dms_torch.io.slices import is_one_slice, slice_files, stack_slices
from dms_torch.io.storing import store, target_format

MAX_PIXELS = 500_000_000
"""The most pixels that are taken into memory on a file's word, unless the caller allows more."""
SUFFIXES = tuple(WRITERS)
_FREE_SAMPLES = 5
"""CMYK and alpha. Samples beyond those count as pixels of their own."""


def open_image(
    path: str | os.PathLike[str],
    *,
    max_pixels: int = MAX_PIXELS,
    volume: bool = False,
    dataset: str | None = None,
) -> list[Scene]:
    """Open a file of any size, and give each of its scenes with its pixels as ``(T, C, Z, Y, X)``.

    Pixels are read when they are sliced, but for the formats of photographs, such as PNG.

    Args:
        max_pixels: the most that may have to be decoded at once.
        volume: where an array's axes have no names, take the last three for ``(Z, Y, X)``. A
            folder of slices is then one volume, with ``s2`` before ``s10``. One of DICOM files
            always is, in the order of their positions.
        dataset: the name of one image in an HDF5 or a FITS file. It may also follow the file's
            own in the ``path``, as in ``scan.h5/entry/data``.

    Raises:
        ImageFileError: the file is no image, is damaged, or is of an unsupported kind.

    >>> write_image("stack.tif", np.zeros((30, 1, 64, 48), np.uint16))
    >>> (scene,) = open_image("stack.tif")
    >>> scene.pixels.shape, scene.pixels[0, 0, 5:7, :10].shape
    ((1, 1, 30, 64, 48), (2, 10, 48))
    """
    scenes = _scenes(Path(path), max_pixels, "read", dataset, volume)
    with reading(path):
        for scene in scenes:
            scene.pixels[-1, -1, -1, -1, -1]  # most faults show here, before any work is spent
    return [npy.as_volume(scene) if volume else scene for scene in scenes]


def read_image(
    path: str | os.PathLike[str],
    *,
    max_pixels: int = MAX_PIXELS,
    scene: int | None = None,
    dataset: str | None = None,
) -> Picture:
    """Read an image, a stack or a volume into memory, keeping every bit.

    The contents decide the format, not the name. ``pixels`` of the result is a NumPy array
    ``(frames, channels, H, W)`` in the file's own dtype and units, ready for ``denoise``.
    ``scene`` chooses, from 0, in a file that holds several. ``dataset`` is as in ``open_image``.

    Raises:
        ImageFileError: the file is no image, is damaged, or declares over ``max_pixels`` pixels.

    >>> write_image("ramp.png", np.arange(6, dtype=np.uint16).reshape(2, 3) * 1000)
    >>> read_image("ramp.png").pixels[0, 0]
    array([[   0, 1000, 2000],
           [3000, 4000, 5000]], dtype=uint16)
    """
    scenes = _scenes(Path(path), max_pixels, "read_as_one" if scene is None else "read", dataset)
    with reading(path):
        count = len(scenes)
        if (scene is None and count > 1) or not -count <= (scene or 0) < count:
            raise ImageFileError(
                f"it holds {count} scene(s), which may differ in size. "
                f"Pass scene=0 to {count - 1}, or use open_image"
            )
        chosen = scenes[scene or 0]
        check_declared_size([chosen.pixels.size // min(chosen.samples, _FREE_SAMPLES)], max_pixels)
        return chosen.load()


def is_stack(folder: Path) -> bool:
    """Whether a folder holds the slices of one volume rather than volumes, by its first image."""
    try:
        return len(files := slice_files(folder)) > 1 and is_one_slice(open_image(files[0]))
    except (ImageFileError, OSError):
        return False  # the file's own job will say so


def split_dataset(path: Path) -> tuple[Path, str | None]:
    """A file, and what follows its name in such as ``scan.h5/entry/data`` or ``scan.h5:/data``."""
    for parent in () if path.exists() else path.parents[:-1]:
        file = Path(str(parent).rstrip(":"))
        if file.is_file() and WRITERS.get(suffix_of(file)) in (HDF5, FITS):
            return file, path.relative_to(parent).as_posix()
    return path, None


def _scenes(
    path: Path, max_pixels: int, reader: str, dataset: str | None = None, volume: bool = False
) -> list[Scene]:
    if (files := slice_files(path)) and (volume or format_to_read(files[0]) is DICOM):
        open_slice = partial(_scenes, max_pixels=max_pixels, reader="read", dataset=dataset)
        return [stack_slices(path, files, open_slice)]
    path, named = split_dataset(path)
    source, dataset = format_to_read(path), named or dataset
    with reading(path):
        read = source.function(reader, "read")
        if dataset is not None:
            if source not in (HDF5, FITS):
                mend = f". Open {path / dataset.strip('/')}" * path.is_dir()
                raise ImageFileError(f"only in HDF5 and FITS are images chosen by name{mend}")
            read = partial(read, dataset=dataset)
        if "frames" not in source.capacity.holds:
            with path.open("rb") as file:
                return [read(file, max_pixels).as_scene()]
        scenes = read(path)
        if not scenes:
            raise ImageFileError("it holds no image")
        for scene in scenes:
            piece = math.prod(scene.pixels.piece or ())
            check_declared_size([-(-piece // min(scene.samples, _FREE_SAMPLES))], max_pixels)
        return scenes


def write_image(
    path: str | os.PathLike[str],
    image: Any,
    like: Picture | None = None,
    *,
    fill: bool = False,
    dtype: str | None = None,
) -> None:
    """Write an image atomically, in the format that the name's extension says.

    Args:
        image: a ``Picture``, or a tensor or array ``(H, W)``, ``(C, H, W)`` or
            ``(frames, C, H, W)``. Floats that go to an integer format are read as [0, 1].
        like: the picture that ``image`` came from, and whose units it has. The file gets its
            depth, alpha and metadata, and its no-data pixels stay. Values are rounded and clipped.
        fill: write the image's values where ``like`` has no measurement, too.
        dtype: ``"same"`` as ``like``; ``"float32"``; or ``"auto"``, which is float32 where rounding
            or clipping would lose light, or much of what denoising gained. The default is the
            same type, with a warning if over 1 % of the light is lost.

    Warns:
        ImageFileWarning: something that the picture has is left out. The message names it.

    >>> write_image("noisy.tif", np.full((4, 4), 200, np.uint8))
    >>> picture = read_image("noisy.tif")
    >>> write_image("brighter.tif", picture.pixels * 1.5, like=picture, dtype="same")
    >>> int(read_image("brighter.tif").pixels.max())
    255
    """
    if like is not None and not isinstance(like, Picture):
        raise TypeError(f"like is a {type(like).__name__}. Pass what read_image returned.")
    with naming("write", path):
        picture = _as_picture(image, like, fill, Path(path), dtype)
    store(Path(path), [picture.as_scene()])


def _as_picture(
    image: Any, like: Picture | None, fill: bool, path: Path, dtype: str | None
) -> Picture:
    if isinstance(image, Picture) and like is None:
        return _with_values(image, image.pixels, False, path, dtype) if dtype else image
    if hasattr(image, "detach"):
        image = image.detach().cpu()
        image = image.float() if str(image.dtype) == "torch.bfloat16" else image
    values = np.asarray(image.numpy() if hasattr(image, "numpy") else image)
    if values.dtype.kind not in "biuf" or not 2 <= values.ndim <= 4 or values.size == 0:
        raise ImageFileError(
            f"the image has dtype {values.dtype} and shape {values.shape}. "
            "Pass real numbers as (H, W), (C, H, W) or (frames, C, H, W)"
        )
    if values.ndim > 2 and values.shape[-1] in (3, 4) and values.shape[-3] > 4 and like is None:
        raise ImageFileError(
            f"the image has shape {values.shape}, which reads as {values.shape[-3]} channels. "
            "Move the channels before the rows, with np.moveaxis(image, -1, -3)"
        )
    values = values[(None,) * (4 - values.ndim)]
    if like is None:
        check_finite(values)
        return _as_picture(Picture(values), None, fill, path, dtype)
    if values.shape != like.pixels.shape:
        raise ImageFileError(
            f"the image has shape {values.shape}, but like has {like.pixels.shape}"
        )
    return _with_values(like, values, fill, path, dtype)


def _with_values(
    like: Picture, values: np.ndarray, fill: bool, path: Path, dtype: str | None
) -> Picture:
    scene, result = like.as_scene(), replace(like, pixels=values).as_scene().pixels
    (chosen,), _ = choose_depth(
        path, target_format(path, [scene]).capacity, [scene], [result], dtype
    )
    like = like if chosen is scene else chosen.load()
    pixels = settle(values, like, like.pixels, like.mask, fill)
    return replace(like, pixels=pixels, mask=None if fill else like.mask)
