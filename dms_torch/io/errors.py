"""What goes wrong with files, and how it is said."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from dms_torch.stored import stored

_MAX_LISTED = 20


@stored
class ImageFileError(ValueError):
    """A file is no image, is damaged or too large, or cannot hold what it is asked to."""


@stored
class ImageFileWarning(UserWarning):
    """The output cannot hold something that the image has."""


class MissingExtraError(ImageFileError, ImportError):
    """An optional library is not installed."""


def require(module: str, extra: str) -> Any:
    """Import a library that comes with one of the package's extras."""
    try:
        return import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        python = " under Python 3.11 or newer" if name in ("zarr", "liffile") else ""
        raise MissingExtraError(
            f'{name} is needed for this. Run pip install "dms-torch[{extra}]"{python}'
        ) from error


def damaged(cause: object) -> ImageFileError:
    return ImageFileError(f"it is truncated or damaged ({cause})")


def unsupported(cause: object, mend: str = "Save it as a plain TIFF or PNG") -> ImageFileError:
    return ImageFileError(f"it is of an unsupported kind ({cause}). {mend}")


@contextmanager
def naming(verb: str, path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name on the errors that do not have one yet."""
    try:
        yield
    except ImageFileError as error:
        if str(error).startswith("Cannot "):
            raise
        raise type(error)(f"Cannot {verb} {path}: {error}.") from error.__cause__


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Each decoder has its own ways to fail. All become an ``ImageFileError``."""
    with naming("read", path):
        try:
            yield
        except (ImageFileError, MemoryError):
            raise
        except Exception as error:
            signs = ("unsupported", "not supported", "not implemented", "requires the")
            sound = isinstance(error, NotImplementedError | ImportError)
            sound |= any(sign in str(error).lower() for sign in signs)
            cause = str(error).partition("\n")[0] or type(error).__name__
            raise (unsupported if sound else damaged)(cause) from error


def choose_named(wanted: str | None, names: Sequence[str], shapes: Sequence[Any] = ()) -> str:
    """The image that is ``wanted``, or the only one. The error lists them."""
    key = (wanted or "").strip("/").casefold()
    found = [x for x in names if wanted is None or key == x.casefold()]
    found = found or [x for x in names if key in re.split("[/,]", x.casefold())]
    if len(found) == 1:
        return found[0]
    listed = [f"{x} {shape}" for x, shape in zip(names, shapes, strict=False)] or list(names)
    shown = "; ".join(listed[:_MAX_LISTED] + ["…"] * (len(listed) > _MAX_LISTED))
    cause = (
        f"{len(names)} images" if wanted is None else f"no one image named {wanted!r}, but these"
    )
    raise ImageFileError(f"it holds {cause}: {shown}. Name one with dataset (--dataset)")


def check_declared_size(shape: Iterable[int], max_pixels: int) -> None:
    """Refuse a file on the word of its header, before any memory is spent on it."""
    pixels = math.prod(shape)
    if pixels > max_pixels:
        raise ImageFileError(
            f"it declares {pixels:,} pixels, over the limit of {max_pixels:,}. "
            "If it is genuine, raise max_pixels (--max-pixels)"
        )
    if pixels <= 0:
        raise ImageFileError("it holds no pixels")
