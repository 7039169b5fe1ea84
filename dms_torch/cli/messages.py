"""One line for each message, whatever a file is called."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TextIO, TypeVar

Value = TypeVar("Value")

EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError, RuntimeError)
"""What bad input, a full disk or a full device raises. torch reports the last as RuntimeError."""


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line, above any progress bar. Control characters are shown, not obeyed."""
    from tqdm import tqdm

    stream = stream or sys.stdout
    line = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    encoding = stream.encoding or "utf-8"
    # A single write, so that the lines of several processes do not run into one another.
    tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n", stream, end="")
    stream.flush()


def complain(text: str) -> None:
    """Print a line on stderr."""
    say(f"dms-torch: {text}", sys.stderr)


def describe(error: BaseException) -> str:
    """An error's cause, without Python's wrapping."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return "There is not enough memory for an image of this size."
    if not isinstance(error, EXPECTED_ERRORS):
        return f"{type(error).__name__}: {error}. This is a fault of dms-torch; please report it."
    return str(error).partition("\n")[0] if isinstance(error, RuntimeError) else str(error)


def attempt(work: Callable[[], Value], *paths: Path) -> Value | None:
    """Do the work on one file, the first of ``paths``, or give ``None`` if it fails in any way.

    The error, or else each warning, becomes one line that names the file.
    """

    def report(kind: str, message: str) -> None:
        named = any(str(path) in message for path in paths)
        complain(f"{kind}: {message}" if named else f"{kind}: {paths[0]}: {message}")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            value = work()
        except Exception as error:
            report("error", describe(error))
            return None
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        report("warning", message)
    return value
