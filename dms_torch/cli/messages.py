"""One line for each message, whatever a file is called."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TextIO, TypeVar

Value = TypeVar("Value")

EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError, RuntimeError)
"""What bad input, a full disk or a full device raises. torch reports the last as RuntimeError."""
_FLAGS = {
    r"a mask that is false there, such as mask=isfinite\(\w+\), or --fill to the command": (
        "--fill, or a --mask that is 0 there"
    ),
    r"\bfit\(\) on": "--save-plan on",
    r"\bmore frames to fit\(\)": "a --plan from a larger image",
    r"\bsigma=? or a (calibrated )?NoiseModel|\ba (calibrated )?NoiseModel": "--sigma",
    r"\bTry estimate_noise, or denoise with": "Try",
    r'\baxes="TYX"': "--movie",
    r"\bspacing=\(z, y, x\)": "--spacing Z,Y,X",
    r'\b(noise|model|preset|axes|kind)="(\w+)"': r"--\1 \2",
    r"\b(sigma|mask|within|blur|diameter|weights)=(?=\W)": r"--\1",
    r"\b(sigma|diameter)=(?=\w)": r"--\1 ",
    r"\b([Pp]ass|[Ll]eave|[Cc]heck|^) ?(sigma|weights|preset|blur|within)\b": r"\1 --\2",
    r"(?<!-)\b(sigma|diameter) is\b": r"--\1 is",
    r"^ ": "",
    r"^noisy\b": "The image",
    r"\b(but|of|Scale) noisy\b": r"\1 the image",
}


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


class _Note(UserWarning):
    """Something that was done or guessed, and is not wrong."""


class _Hint(UserWarning):
    """A flag that would give a better result."""


def warn(*texts: str, category: type[Warning] = UserWarning) -> None:
    """Have ``attempt`` print each as a line about its file, once, if the work on it succeeds."""
    for text in texts:
        warnings.warn(text, category, stacklevel=2)


note, hint = partial(warn, category=_Note), partial(warn, category=_Hint)


def in_flags(text: str) -> str:
    """A message that names Python's arguments, with the command's flags in their place."""
    for pattern, flags in _FLAGS.items():
        text = re.sub(pattern, flags, text)
    return text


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
        # A file's name stays as it is, whatever it looks like.
        names = "|".join(re.escape(str(path)) for path in paths)
        parts = re.split(rf"((?<![\w.-])(?:{names})(?![\w-]))", message)
        worded = in_flags("\0".join(parts[::2])).split("\0")
        parts[::2] = worded if len(worded) == len(parts[::2]) else parts[::2]
        subject = "" if parts[1:] else f"{paths[0]}: "
        complain(f"{kind}: {subject}{''.join(parts)}")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            value = work()
        except Exception as error:
            report("error", describe(error))
            return None
    for kind, message in dict.fromkeys((x.category, str(x.message)) for x in caught):
        report("note" if kind is _Note else "hint" if kind is _Hint else "warning", message)
    return value
