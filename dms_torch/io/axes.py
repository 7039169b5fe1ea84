"""Giving a scene's axes other names than its file does, and the file's own back on writing."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dms_torch.io.formats import Format, format_to_read
from dms_torch.io.formats.npy import MAX_CHANNELS
from dms_torch.io.layout import Layout
from dms_torch.io.lazy import Stored, Unfolded
from dms_torch.io.raster import Raster
from dms_torch.io.scene import Scene

_WORDS = {"T": "time points", "C": "channels", "S": "colours", "Z": "slices", "Q": "frames"}


class _Renaming(NamedTuple):
    """One array under the file's own letters and under ``new`` ones, and the fields it had."""

    format: str
    own: Layout
    new: Layout
    fields: dict[str, Any]


def arrange(
    scene: Scene, letters: str | None = None, volume: bool = False
) -> tuple[Scene, list[str]]:
    """Settle the axes of a scene that was just opened, with a sentence on any doubtful guess.

    Args:
        letters: of B, T, C, Z, Y and X, one for each axis of the file's array, in its order. Axes
            of length 1 may be left out. B counts as T.
        volume: without ``letters``, look for slices among the axes that are not called so.

    >>> from dms_torch.io.axes import arrange
    >>> np.save("stack.npy", np.zeros((32, 48, 2, 10)))
    >>> scene, _ = arrange(open_image("stack.npy")[0], "YXCZ")
    >>> scene.pixels.shape
    (1, 2, 10, 32, 48)
    """
    own = _array_layout(scene)
    if letters is not None:
        return _renamed(scene, own, _parsed(letters, own, scene)), []
    guessed = "guessed" in scene.extras
    outer = [(x, size) for x, size in zip(*own, strict=True) if x not in "YX"]
    new = _with_slices(own, guessed) if volume else own.letters
    if new != own.letters and not guessed and "Q" not in own.letters:
        old, count = next((x, n) for x, n, y in zip(*own, new, strict=True) if x != y)
        note = f"It calls its {count} frames {_WORDS[old]}. They are taken as slices."
        return _renamed(scene, own, new), [note]
    unnamed = [(x, size) for x, size in outer if guessed or x == "Q"]
    # One long axis is frames, and a short last one is colour, beyond reasonable doubt.
    doubtful = len(unnamed) > 1 or any(x in "CS" for x, _ in unnamed)
    if not doubtful or (len(unnamed) == 1 and own.letters.endswith("S") and own.shape[-1] == 3):
        return _renamed(scene, own, new), []
    parts = (f"{size} {_WORDS[x]}" for x, size in zip(new, own.shape, strict=True) if x in _WORDS)
    shown = new.replace("S", "C").replace("Q", "T")
    note = f"Its axes, {own.shape}, have no names, and are taken as {shown}: {', '.join(parts)}."
    return _renamed(scene, own, new), [note]


def arrange_like(mask: Scene, image: Scene) -> Scene:
    """Give a mask that is stored as an image is, but for any axes it lacks, that image's letters.

    One that names its axes keeps them, unless the image's file had the same names.
    """
    own, record = _array_layout(mask), image.extras.get("renamed")
    was, now = (record.own, record.new) if record else (_array_layout(image),) * 2
    if not record and was.letters.rstrip("S").endswith("YX"):
        return mask
    unnamed = "guessed" in mask.extras or "Q" in own.letters or own.letters == "YX"
    for lacking in ("", "CS", "CST", "CSZ", "CSTZ"):
        kept = [k for k, letter in enumerate(now.letters) if letter not in lacking]
        stored = Layout.of([(was.letters[k], was.shape[k]) for k in kept])
        alike = stored == own and "guessed" not in image.extras
        if alike or (unnamed and stored.shape == own.shape):
            return _renamed(mask, own, "".join(now.letters[k] for k in kept))
    return mask


def _array_layout(scene: Scene) -> Layout:
    """The axes over 1 long, in the order in which the format's own library gives them."""
    layout = scene.extras.get("guessed") or getattr(scene.pixels, "layout", None)
    record = scene.extras.get("tiff")
    planar = record is not None and record.storage.get(284) == (2,)
    if planar or layout is None or layout.folded != scene.pixels.shape:
        layout = scene.layout("SYX" if planar else "YXS")
    return Layout.of([(x, size) for x, size in zip(*layout, strict=True) if size > 1 or x in "YX"])


def _parsed(letters: str, own: Layout, scene: Scene) -> str:
    given = letters.upper()
    if set(given) - set("BTCZYX") or len(set(given)) < len(given) or not set("YX") <= set(given):
        raise ValueError(
            f"The axes are {letters!r}. Name each once, with Y and X and any of B, T, C and Z."
        )
    if "nifti" in scene.extras and given.startswith("XY"):  # as nibabel lists them
        given = given[::-1]
    stored = scene.extras.get("guessed") or getattr(scene.pixels, "layout", own)
    if len(given) == len(stored.shape) != len(own.shape):
        pairs = zip(given, stored.letters, stored.shape, strict=True)
        given = "".join(x for x, old, size in pairs if size > 1 or old in "YX")
    if len(given) != len(own.shape) or not set("YX") <= set(given):
        raise ValueError(
            f"The axes are {letters!r}, but the image has shape {own.shape}. "
            f"Give {len(own.shape)} letters, in that order."
        )
    # Colours stay colours, which share their contours.
    pairs = zip(given.replace("B", "T"), own.letters, strict=True)  # type: ignore[assignment]
    return "".join("S" if (x, old) == ("C", "S") else x for x, old in pairs)  # type: ignore[misc]


def _with_slices(own: Layout, guessed: bool) -> str:
    """Letters in which the likeliest axis is Z. An axis of a few frames is likelier channels."""
    letters = list(own.letters)
    free = [k for k, x in enumerate(letters) if x == "Q" or (guessed and x in "TCZ")]
    if "Z" in letters and not guessed:
        return own.letters
    if not free:
        named = (k for wanted in "TC" for k, x in enumerate(letters) if x == wanted)
        free = [k for k in named if letters[k] == "T" or own.shape[k] > MAX_CHANNELS][:1]
    if not free:
        return own.letters
    depth = next((k for k in reversed(free) if own.shape[k] > MAX_CHANNELS), free[-1])
    others = [k for k in free if k != depth]
    for k in others:
        few = k == others[-1] and own.shape[k] <= MAX_CHANNELS and "C" not in own.letters
        letters[k] = "C" if few or letters[k] == "C" or letters[k] == "Z" else "T"
    letters[depth] = "Z"
    return "".join(letters)


def _renamed(scene: Scene, own: Layout, letters: str) -> Scene:
    new = Layout(letters, own.shape)
    if letters == own.letters:
        return scene
    if (scene.alpha is not None or scene.mask is not None) and _colours(own) != _colours(new):
        raise ValueError(
            "It stores its last axis as colours with an alpha or a mask, which cannot be slices or "
            'times. Save it as grey pages, as tifffile does with photometric="minisblack".'
        )
    fields = {x: getattr(scene, x) for x in ("axes", "spacing", "interval", "channel_names")}
    changed: dict[str, Any] = dict(fields, axes=new.frame_axes)
    if scene.spacing:
        steps = dict(zip("ZYX", scene.spacing, strict=True))
        was = dict(zip(letters, own.letters, strict=True))
        z, y, x = (steps.get(was.get(axis, axis)) for axis in "ZYX")
        z = z or (steps["Z"] if "Z" not in own.letters else None)
        changed["spacing"] = (z, y, x) if y and x else None
    if own.letters.find("C") != letters.find("C"):
        changed["channel_names"] = ()
    if own.letters.find("T") != letters.find("T"):
        changed["interval"] = None
    path = getattr(scene.pixels, "path", None)
    record = _Renaming(format_to_read(path).capacity.name if path else "", own, new, fields)
    extras = scene.extras | {"renamed": record}
    extras["drawing"] = scene.extras.get("drawing", {}) | {"renamed": record}
    return replace(scene, **_refolded(scene, own, new), **changed, extras=extras)


def as_stored(scene: Scene, target: Format) -> Scene:
    """A renamed scene, or its map, with its file's own axes if it goes to that file's format."""
    record = scene.extras.get("renamed")
    if record is None or record.format != target.capacity.name:
        return scene
    own, new = record.own, record.new
    if _colours(own) == _colours(new):  # a map may have other colours than its image
        own, new = (_with_samples(layout, scene.samples) for layout in (own, new))
    is_map = "drawing" not in scene.extras
    if new.folded != scene.pixels.shape or (is_map and _colours(own) != _colours(new)):
        return scene
    extras = {name: value for name, value in scene.extras.items() if name != "renamed"}
    return replace(scene, **_refolded(scene, new, own), **record.fields, extras=extras)


def _colours(layout: Layout) -> list[int]:
    return [k for k, letter in enumerate(layout.letters) if letter == "S"]


def _with_samples(layout: Layout, samples: int) -> Layout:
    if np.prod([layout.shape[k] for k in _colours(layout)]) == samples:
        return layout
    return Layout.of([*(x for x in zip(*layout, strict=True) if x[0] != "S"), ("S", samples)])


def _refolded(scene: Raster, old: Layout, new: Layout) -> dict[str, Any]:
    """The pixels, the alpha and the mask of one array, folded by other letters."""
    planes: dict[str, Any] = {}
    for name, values in scene._planes().items():
        was, now = old, new
        if name != "pixels":
            samples = values.shape[1] * np.prod([old.shape[k] for k in _colours(old)], dtype=int)
            was, now = (_with_samples(x, samples // old.folded[1]) for x in (old, new))
        if isinstance(values, np.ndarray):
            planes[name] = now.fold(was.unfold(values))
        else:
            path, piece = getattr(values, "path", Path()), _piece(values, was)
            planes[name] = Stored(path, Unfolded(values, was), now, values.dtype, piece)
    return planes


def _piece(pixels: Any, layout: Layout) -> tuple[int, ...] | None:
    """What is decoded at once, along the axes of ``layout``."""
    if getattr(pixels, "piece", None) is None:
        return None
    sides = {x: list[int]() for x in layout.letters + pixels.layout.letters}
    for letter, size, side in zip(*pixels.layout, pixels.piece, strict=True):
        sides[letter] += [side] * (size > 1 or letter in "YX")
    return tuple(sides[letter].pop(0) if sides[letter] else 1 for letter in layout.letters)
