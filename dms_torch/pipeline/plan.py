"""``Plan``: what ``fit`` found, ready to be applied, saved and loaded."""

from __future__ import annotations

import copy
import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.io.layout import Box
from dms_torch.learning.storage import load_tensors, save_tensors
from dms_torch.model.blur import check_kernel_fits
from dms_torch.model.lattice import Lattice
from dms_torch.model.mask import as_mask, fill
from dms_torch.noise import mosaic
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.arrangement import Arrangement, arrangement_of
from dms_torch.pipeline.arrays import as_floats, as_numpy, as_sliceable
from dms_torch.pipeline.blocks import LazySolution, in_blocks
from dms_torch.pipeline.contours import Contours
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.outputs import BOUNDARIES, CONTOURS, CONTOURS_BY_CHANNEL, IMAGE
from dms_torch.pipeline.runner import Job, solve_window
from dms_torch.pipeline.sampling import MAX_SAMPLE_PIXELS, each_image
from dms_torch.pipeline.series import Series
from dms_torch.progress import progress_bar
from dms_torch.stored import stored
from dms_torch.tuning.objective import Search

_FORMAT = "plan", 2
_FITTED = "_extra_state"
_GIVEN = "blur", "mask", "within"
_KINDS: dict[str, type[Plan]] = {}


@stored
class Plan(nn.Module):
    """A noise model, and a solver or network tuned to it. ``fit`` makes one.

    Call it on anything that ``denoise`` takes, in the units of the sample. Nothing is tuned again.
    The plan that ``denoise`` gives for a batch has a tuning for each image, and takes its like.

    Attributes:
        model: ``"dms"`` or ``"unrolled"``.
        axes, channel_axis, shared_edges: as they were given to ``fit``. The channels keep their
            place from the end, so a plan that was fitted on a batch takes its frames, and the
            reverse.
        blur, spacing: the normalised kernels, and the steps relative to the finest.
        mask, within: for calls that bring none. Set them to ``None`` for other images.
        contours: how each tuning's edges are found. With none, they are the model's own ``e``.
        searches: how each tuning was found. They are not saved.

    >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
    >>> fit(frames).save("plan.safetensors")
    >>> Plan.load("plan.safetensors")(frames[0]).image.shape
    torch.Size([1, 48, 48])
    """

    _version = 3
    model: str
    is_tiled = False
    """Whether it cuts a window up itself, at multiples of its alignments."""
    axes: str | None = None
    within: Tensor | None = None
    contours: tuple[Contours, ...] = ()

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def __init__(self, noises: Sequence[NoiseModel], options: Options, **tuning: Tensor) -> None:
        super().__init__()
        self.noises, self.lattice = tuple(noises), options.lattice
        self.channel_axis, self.shared_edges = options.channel_axis, options.shared_edges
        self.blur: Tensor | None = options.blur
        self.spacing = options.spacing
        self.mask: Tensor | None = None
        self.searches: list[Search] = []
        self._sample_axes = 0
        for name, values in tuning.items():
            self.register_buffer(name, values.clone(memory_format=torch.contiguous_format))

    @property
    def noise(self) -> NoiseModel | tuple[NoiseModel, ...]:
        """The noise that it removes. A plan with a tuning for each image has one for each."""
        return self.noises[0] if len(self.noises) == 1 else self.noises

    @property
    def halo(self) -> int:
        """How many pixels around a block bear on its result, but for a trace far below σ."""
        of_contours = max((contours.halo for contours in self.contours), default=0)
        return max(
            (noise.halo + self._reach(index) + of_contours) * (2 if noise.mosaic else 1)
            for index, noise in enumerate(self.noises)
        )

    @property
    def alignment(self) -> int:
        """Blocks agree with the whole array if they start at multiples of this many pixels."""
        return 2 if any(noise.mosaic for noise in self.noises) else 1

    @property
    def time_halo(self) -> int:
        """The same as ``halo`` along a batch's first axis. Only a movie's frames have one."""
        return 0

    @property
    def time_alignment(self) -> int:
        """The same as ``alignment`` along that axis."""
        return 1

    def forward(
        self, noisy: Any, mask: Any = None, *, within: Any = None, axes: str | None = None
    ) -> Any:
        """A ``Solution``, or the network's ``UnrolledSolution``, arranged as ``denoise``'s."""
        series = self._series(as_floats(noisy), mask, within, axes)
        series.check_masks()
        clips = series.clips() if self.time_halo and len(self.noises) == 1 else [series]
        image, *rest = solution = joined([solve_window(self, clip.read()) for clip in clips])
        arrangement = series.arrangement
        return type(solution)(arrangement.restore(image), *map(arrangement.unbatch, rest))

    def apply(  # type: ignore[override]
        self, big: Any, mask: Any = None, *, within: Any = None, axes: str | None = None
    ) -> Any:
        """The same for an array of any size, lazily and in blocks: a ``LazySolution``.

        ``big`` and its masks may be dask, Zarr or NumPy arrays, in any chunks. Dask's current
        scheduler does the work. A block with no measured pixel in sight comes out as NaN.
        Given a function, this is ``nn.Module.apply``.

        >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
        >>> fit(frames).apply(frames).image[2].compute().shape
        (1, 48, 48)
        """
        if callable(big) and not hasattr(big, "shape"):
            return super().apply(big)
        series = self._series(as_numpy(as_sliceable(big)), mask, within, axes)
        self.check_suits(series)
        masks = {name: (as_numpy(marks), own) for name, (marks, own) in series.masks.items()}
        series = replace(series, masks=masks, device=next(self.buffers()).device)
        outputs = [IMAGE, CONTOURS if self.shared_edges else CONTOURS_BY_CHANNEL]
        outputs += [BOUNDARIES] * (self.model == "unrolled")
        image, *maps = in_blocks(Job(series, self, outputs)).values()
        return LazySolution(series.arrangement.restore(image), *maps)

    def check_suits(self, series: Series) -> None:
        """Refuse frames that it cannot solve one after another, before any of them is read."""
        if len(self.noises) != 1:
            raise ValueError(
                f"This solver was tuned on {len(self.noises)} images, each on its own. "
                "Use fit() to get a plan for any number."
            )
        self.noises[0].check_channels(series.shape[1])
        if self.blur is not None:
            check_kernel_fits(self.blur, series.shape)

    def adjusted(self, beta: float = 1.0, lam: float = 1.0) -> Plan:
        """A copy with β and λ multiplied by these: for smoother regions, and for fewer contours."""
        raise ValueError(
            'The network has no beta or lam to adjust. Fit with model="dms", or with another sigma.'
        )

    def without_contours(self) -> Plan:
        """The same plan, faster: it gives the same image, with the model's own ``e`` as edges."""
        plan = copy.copy(self)
        plan.contours = ()
        return plan

    def solve(
        self,
        batch: Tensor,
        measured: Tensor | None = None,
        origin: Sequence[int] | None = None,
        wanted: Box | None = None,
    ) -> Any:
        """The same for a checked ``(B, C, *size)`` batch, and a mask that broadcasts to it.

        If the batch is a window of a larger array, ``origin`` is where it starts along each axis.
        Outside a ``wanted`` box of the batch, the solution may hold anything.
        """
        if self.blur is not None:
            check_kernel_fits(self.blur, batch.shape)
        self._check_count(len(batch))
        parts = [(batch, measured)] if len(self.noises) == 1 else each_image(batch, measured)
        planes = []
        for noise, (images, mask) in zip(self.noises, parts, strict=True):
            noise.check_channels(images.shape[1])
            planes.append(prepared(noise, images.to(checks.work_dtype(images)), mask, self.lattice))
        solved = enumerate(zip(self._solve_each(planes), parts, strict=True))
        return joined([self._finished(solution, x, k) for k, (solution, (x, _)) in solved])

    def _check_count(self, count: int) -> None:
        if len(self.noises) not in (1, count):
            raise ValueError(
                f"This solver was tuned on {len(self.noises)} images, but got {count}. "
                "Use fit() to get a plan for any number."
            )

    def keep(self, arrangement: Arrangement, mask: Any, within: Any = None) -> None:
        """Remember how the sample was arranged, and its masks, unless they are large and unread."""
        self._sample_axes = len(arrangement.shape)
        self.mask, self.within = _kept(mask), _kept(within)

    @property
    def _channels_from_end(self) -> int | None:
        axis = self.channel_axis
        return axis if axis is None or axis < 0 else axis - self._sample_axes

    def arrangement(self, shape: Sequence[int], axes: str | None = None) -> Arrangement:
        """How it reads an input: as its sample, with a ``B`` axis more or less."""
        if axes is None and (axes := self.axes) and len(axes) != len(shape):
            axes = axes.replace("B", "") if "B" in axes else "B" + axes
        channel_axis = None if axes else self._channels_from_end
        return arrangement_of(shape, channel_axis, self.lattice.ndim, axes)

    def _series(self, noisy: Any, mask: Any, within: Any, axes: str | None) -> Series:
        arrangement, masks = self.arrangement(noisy.shape, axes), {"mask": mask, "within": within}
        if self.time_halo and "T" not in arrangement.letters:
            raise ValueError(
                f"This plan is for movies, but noisy has shape {arrangement.shape} and no time "
                'axis. Name its axes, as in axes="TYX".'
            )
        for name in [x for x in masks if masks[x] is None and getattr(self, x) is not None]:
            masks[name] = self._own_mask(name, arrangement)
        return Series.of(noisy, arrangement.letters, self.spacing, **masks)

    def _own_mask(self, name: str, arrangement: Arrangement) -> Tensor:
        """It gains or loses a batch axis, as the input has."""
        mask = own = getattr(self, name)
        if (extra := mask.ndim - len(arrangement.shape)) > 0:
            mask = mask.squeeze(tuple(range(extra)))
        elif mask.ndim > self.lattice.ndim:
            mask = mask[(None,) * -extra]
        try:
            arrangement.of_mask(mask.shape)
        except ValueError:
            raise ValueError(
                f"The plan's own {name} has shape {tuple(own.shape)}, but noisy has "
                f"{arrangement.shape}. Pass another as {name}=, or set plan.{name} = None."
            ) from None
        return mask

    def extra_repr(self) -> str:
        given = [name for name in (*_GIVEN, "spacing") if getattr(self, name) is not None]
        return f"noise={self.noise!r}" + (f", with {', '.join(given)}" if given else "")

    def _solve_each(self, planes: list[tuple[Tensor, Tensor | None]]) -> list[Any]:
        """Apply each tuning to what ``prepared`` gave for it. A subclass may do all at once."""
        each = enumerate(progress_bar(planes, desc="Denoising"))
        return [self._solve(values, measured, k) for k, (values, measured) in each]

    def _finished(self, solution: Any, batch: Tensor, index: int) -> Any:
        """A solution for the planes, as one for the ``batch`` that they came from."""
        noise = self.noises[index]
        if self.contours:
            solution = solution._replace(edges=self.contours[index].edges(solution, self.lattice))
        results = {"image": solution.image}
        results |= {
            k: getattr(solution, k) for k in ("edges", "boundaries") if k in solution._fields
        }
        if noise.mosaic:
            image = mosaic.join_planes(results.pop("image"), batch)
            results = {
                k: mosaic.enlarge(x.amax(-3, keepdim=True), batch) for k, x in results.items()
            }
            results["image"] = image
        return solution._replace(**{name: x.to(batch.dtype) for name, x in results.items()})

    def _solve(self, planes: Tensor, measured: Tensor | None, index: int) -> Any:
        """Apply one of the tunings to what ``prepared`` gave."""
        raise NotImplementedError

    def _reach(self, index: int) -> int:
        """The halo of ``_solve``."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, with a format version."""
        axis = self._channels_from_end
        settings: dict[str, Any] = {
            "model": self.model,
            "channel_axis": None if axis is None else int(axis),
            "shared_edges": bool(self.shared_edges),
            "spacing": self.spacing,
        }
        settings |= {"count": len(self.noises), "kind": type(self).__name__, "axes": self.axes}
        given = {name: x for name in _GIVEN if (x := getattr(self, name)) is not None}
        save_tensors(path, self.state_dict() | given, *_FORMAT, settings)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Plan:
        """Read what ``save`` wrote."""
        tensors, settings = load_tensors(path, *_FORMAT)
        given = {name: tensors.pop(name, None) for name in _GIVEN}
        try:
            kind_in_version_1 = "TunedSolver" if settings["model"] == "dms" else "TunedNetwork"
            kind, count = settings.pop("kind", kind_in_version_1), settings.pop("count")
            given["axes"] = settings.pop("axes", None)
            plan = _KINDS[kind].blank(count, Options(**settings))
            plan.load_state_dict(tensors)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is a damaged plan ({error!r}). Fit it again.") from error
        for name, value in given.items():
            setattr(plan, name, value)
        return plan

    def _fitted(self) -> dict[str, Any]:
        """What was fitted beside the tensors, as plain values."""
        noises = [noise.to_dict() for noise in self.noises]
        return {"noises": noises, "contours": list(map(asdict, self.contours))}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        self.noises = tuple(map(NoiseModel.from_dict, fitted["noises"]))
        self.contours = tuple(Contours(**fields) for fields in fitted.get("contours", ()))

    def _migrate(self, state: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        """``_fitted`` for a ``state`` of version 1, which knew white noise only."""
        raise NotImplementedError

    def get_extra_state(self) -> Tensor:
        """As bytes of JSON, so that a ``state_dict`` holds nothing but tensors."""
        return _as_bytes(self._fitted())

    def set_extra_state(self, state: Tensor) -> None:
        self._set_fitted(json.loads(bytes(state.tolist())))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        own = (prefix + name for name in self._buffers)
        if prefix + _FITTED not in state and all(name in state for name in own):
            state[prefix + _FITTED] = _as_bytes(self._migrate(state, prefix))
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "noises" not in state:  # pickled at version 1, so its tensors migrate as a state does
            shared_edges = state.get("shared_edges", True)
            options = Options(channel_axis=self.channel_axis, shared_edges=shared_edges)
            plan = self.blank(len(next(self.buffers())), options)
            tensors = dict(self.named_buffers()) | dict(self.named_parameters())
            plan.load_state_dict(tensors)
            self.__dict__ = plan.__dict__

    @classmethod
    def blank(cls, count: int, options: Options) -> Plan:
        """A plan for ``count`` images, to load a state into."""
        raise NotImplementedError

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Follow a move to another device, but not to half precision: the units may be any."""

        def moved(values: Tensor) -> Tensor:
            there = checks.moved_by(fn, values)
            return there if there.device.type == "mps" else values.to(there.device)

        return super()._apply(moved, recurse)


def prepared(
    noise: NoiseModel, images: Tensor, measured: Tensor | None, lattice: Lattice | None = None
) -> tuple[Tensor, Tensor | None]:
    """The planes that are denoised, with faults repaired, and their mask.

    Given a ``lattice``, it first fills what was not measured.
    """
    planes = noise.planes(images)
    if measured is not None:
        measured = noise.planes(measured.float()) > 0 if noise.mosaic else measured
        planes = planes if lattice is None else fill(planes, measured, lattice)
    return noise.repair(planes), measured


def _kept(mask: Any) -> Tensor | None:
    in_memory = isinstance(mask, Tensor | np.ndarray) and not isinstance(mask, np.memmap)
    small = mask is not None and math.prod(getattr(mask, "shape", ())) <= MAX_SAMPLE_PIXELS
    return as_mask(mask).clone() if in_memory or small else None


def joined(solutions: Sequence[Any]) -> Any:
    """Solutions for parts of a batch, as one."""
    if len(solutions) == 1:
        return solutions[0]
    return type(solutions[0])(*map(torch.cat, zip(*solutions, strict=True)))


def _as_bytes(values: dict[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")
