"""Opening an input as the flags say: its axes, its spacing and its masks."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dms_torch.cli.jobs import FileJob
from dms_torch.cli.messages import hint, note, warn
from dms_torch.io.axes import arrange
from dms_torch.io.files import MAX_PIXELS, open_image
from dms_torch.io.masks import align_mask, open_mask, share_left_out
from dms_torch.io.scene import Scene
from dms_torch.io.slices import slice_files
from dms_torch.io.storing import check_size, check_writable
from dms_torch.io.streaming import seekable
from dms_torch.pipeline.scenes import series_of, shows_bands
from dms_torch.pipeline.series import Series
from dms_torch.progress import announcing

LARGE_FILE, LARGE_FRAME = 1 << 27, 1 << 24
"""With more values than these, working in memory would take well over a gigabyte."""
_FEWEST_FRAMES_FOR_A_HINT = 5


class Reader:
    """Opens each input.

    Attributes:
        masks: the scenes of any ``--mask`` and ``--within``.
        bands: whether a file's channels go together. With ``None``, if they share one picture.
    """

    def __init__(self, args: argparse.Namespace, device: Any = None) -> None:
        self.args, self.device = args, device
        self.bands: bool | None = None
        self.limit = int(getattr(args, "max_pixels", None) or MAX_PIXELS)
        given = {name: path for name in ("mask", "within") if (path := getattr(args, name))}
        self.masks = {name: open_mask(path, args.volume) for name, path in given.items()}

    def open(self, path: Path) -> list[Scene]:
        args, scenes = self.args, []
        volume = args.volume or bool(slice_files(path))
        for scene in open_image(path, max_pixels=self.limit, volume=volume, dataset=args.dataset):
            check_size([scene])
            # A movie's frames, like a volume's slices, are often called something else.
            unnamed_movie = args.movie and not args.volume and scene.pixels.shape[0] == 1
            scene, notes = arrange(scene, args.axes, args.volume or unnamed_movie)
            for text in notes:
                text = text.replace("slices", "time points") if unnamed_movie else text
                note(f"{text} If that is wrong, pass --axes.")
            scenes.append(scene)
        return scenes

    def load(self, file: FileJob, stack: ExitStack, whole_frames: str) -> tuple[list[Scene], bool]:
        """The scenes, in memory unless they are to be streamed, and whether they are.

        ``whole_frames`` names whatever needs a whole frame in memory, if anything does.
        """
        with announcing(f"Reading {file.source.name!a}"):
            scenes = self.open(file.source)
            if self.args.command == "denoise":
                check_writable(file.target, scenes, self.args.dtype)
            if not self._is_streamed(scenes, whole_frames):
                return [scene.in_memory() for scene in scenes], False
            file.target.parent.mkdir(parents=True, exist_ok=True)
            return [stack.enter_context(seekable(scene, file.target)) for scene in scenes], True

    def is_over_limit(self, scenes: Sequence[Scene]) -> bool:
        return _pixels(scenes) > self.limit

    def _is_streamed(self, scenes: list[Scene], whole_frames: str) -> bool:
        args = self.args
        frame = max(math.prod(x.pixels.shape[2 if args.volume else 3 :]) for x in scenes)
        if whole_frames and frame > self.limit:
            raise ValueError(
                f"{whole_frames} needs a whole frame in memory, and one has {frame:,} pixels. "
                "If they fit, raise --max-pixels."
            )
        if self.is_over_limit(scenes) and not find_spec("dask"):
            raise ValueError(
                f"It has {_pixels(scenes):,} pixels, over the limit of {self.limit:,} for memory. "
                'To stream it, run pip install "dms-torch[large]"; or raise --max-pixels.'
            )
        large = frame * max(scene.samples for scene in scenes) > LARGE_FRAME
        large |= sum(scene.pixels.size for scene in scenes) > LARGE_FILE
        # The paper's search and stopping rule see every pixel at once.
        wanted = large and args.preset != "paper" and find_spec("dask") is not None
        return bool(wanted or self.is_over_limit(scenes) or args.scheduler)

    def series(self, scene: Scene, channels: int | None = None) -> list[Series]:
        args = self.args
        masks: dict[str, Any] = {}
        for name, mask in self.masks.items():
            masks[name], notes = align_mask(mask, scene)
            note(*notes)
        spacing, fill = self.spacing(scene), getattr(args, "fill", True)
        arranged = partial(series_of, scene, spacing, args.movie, fill=fill, device=self.device)
        found = arranged(channels=channels, **masks)
        if len(found) > 1 and self.bands is not False and not args.movie:
            (together,) = arranged(channels=scene.pixels.shape[1], **masks)
            found = [together] if self.bands or shows_bands(together) else found
        if args.movie and found[0].clip_length == 1:
            warn("It has one time point, so it is no movie. If it has more, pass --axes.")
        return found

    def spacing(self, scene: Scene) -> Any:
        """A volume's, or ``None`` for images."""
        if not self.args.volume:
            return None
        if scene.pixels.shape[2] == 1:
            warn("It has one slice, so it is taken as an image. For a volume, pass the folder.")
            return None
        if self.args.spacing or (scene.spacing and scene.spacing[0]):
            return self.args.spacing or scene.spacing
        warn(
            "It does not say how far apart its slices are, so they are taken to be as far as its "
            "pixels. If they are not, pass --spacing Z,Y,X."
        )
        return 1.0, 1.0, 1.0

    def warn_if_mostly_made_up(self) -> None:
        """Other programs' masks say where to work."""
        mask = None if "within" in self.masks else self.masks.get("mask")
        if mask is not None and (missing := share_left_out(mask)) > 0.5:
            warn(
                f"--mask is 0 at {missing:.0%} of the pixels, which are made up from the rest. "
                "To work only inside a mask, and leave the rest as it is, pass it as --within."
            )

    def hint_at_axes(self, scenes: list[Scene]) -> None:
        """Say if frames that were taken apart could help each other."""
        if self.args.volume or self.args.movie or self.args.axes:
            return
        if any(letter == "T" for x in scenes for letter, _ in x.axes if "guessed" not in x.extras):
            hint("It is a time series. With --movie it would come out cleaner.")
        elif any(scene.is_volume for scene in scenes):
            hint("It is a z-stack. With --volume it would come out cleaner.")
        elif max(max(x.pixels.shape[0:3:2]) for x in scenes) >= _FEWEST_FRAMES_FOR_A_HINT:
            hint("If its frames are slices, --volume is cleaner; if they are times, --movie.")


def _pixels(scenes: Sequence[Scene]) -> int:
    return sum(scene.pixels.size // min(scene.samples, 4) for scene in scenes)
