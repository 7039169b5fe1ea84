"""``Plan``: what ``fit`` found, ready to be applied, saved and loaded."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dms_torch import checks
from dms_torch.learning.storage import load_tensors, save_tensors
from dms_torch.model.blur import check_kernel_fits
from dms_torch.model.lattice import Lattice
from dms_torch.model.mask import as_mask, fill
from dms_torch.noise import mosaic
from dms_torch.noise.model import NoiseModel
from dms_torch.pipeline.arrays import Arrangement, arrangement_of, as_batch, as_floats, as_sliceable
from dms_torch.pipeline.blocks import in_blocks
from dms_torch.pipeline.options import Options
from dms_torch.pipeline.sampling import MOST_PIXELS
from dms_torch.progress import progress_bar
from dms_torch.tuning.objective import Search

_FORMAT = "plan", 1
_FITTED = "_extra_state"


class Plan(nn.Module):
    """A noise model, and a solver or network tuned to it. ``fit`` makes one.

    Call it on anything that ``denoise`` takes, in the units of the sample. Nothing is tuned again.
    The plan that ``denoise`` gives for a batch has a tuning for each image, and takes its like.

    Attributes:
        model: ``"dms"`` or ``"unrolled"``.
        channel_axis, shared_edges: as they were given to ``fit``. The channels keep their place
            from the end, so a plan that was fitted on a batch takes its frames, and the reverse.
        blur, spacing: the normalised kernels, and the steps relative to the finest.
        mask: for calls that bring none. Set it to ``None`` for images that have no holes.
        searches: how each tuning was found. They are not saved.

    >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
    >>> fit(frames).save("plan.safetensors")
    >>> Plan.load("plan.safetensors")(frames[0]).image.shape
    torch.Size([1, 48, 48])
    """

    _version = 2
    model: ClassVar[str]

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
        return max(
            (noise.halo + self._reach(index)) * (2 if noise.mosaic else 1)
            for index, noise in enumerate(self.noises)
        )

    @property
    def alignment(self) -> int:
        """Blocks agree with the whole array if they start at multiples of this many pixels."""
        return 2 if any(noise.mosaic for noise in self.noises) else 1

    def forward(self, noisy: Any, mask: Any = None) -> Any:
        """A ``Solution``, or the network's ``UnrolledSolution``, arranged as ``denoise``'s."""
        noisy = as_floats(noisy)
        arrangement, mask = self._arranged(noisy.shape, mask)
        batch, measured, _ = as_batch(noisy, arrangement.channel_axis, arrangement.spatial, mask)
        image, *rest = solution = self.solve(batch, measured)
        return type(solution)(arrangement.restore(image), *map(arrangement.unbatch, rest))

    def apply(self, big: Any, mask: Any = None) -> Any:  # type: ignore[override]
        """The same for an array of any size, lazily and in blocks: a ``LazySolution``.

        ``big`` and ``mask`` may be dask, Zarr or NumPy arrays, in any chunks. Dask's current
        scheduler does the work. A block with no measured pixel in sight comes out as NaN.
        Given a function, this is ``nn.Module.apply``.

        >>> frames = ellipses(48).image + 0.05 * torch.randn(4, 1, 48, 48)
        >>> fit(frames).apply(frames).image[2].compute().shape
        (1, 48, 48)
        """
        if callable(big) and not hasattr(big, "shape"):
            return super().apply(big)
        big = as_sliceable(big)
        arrangement, mask = self._arranged(big.shape, mask)
        return in_blocks(self, big, mask, arrangement)

    def adjusted(self, beta: float = 1.0, lam: float = 1.0) -> Plan:
        """A copy with β and λ multiplied by these: for smoother regions, and for fewer contours."""
        raise ValueError(
            'The network has no beta or lam to adjust. Fit with model="dms", or with another sigma.'
        )

    def solve(self, batch: Tensor, measured: Tensor | None = None) -> Any:
        """The same for a checked ``(B, C, *size)`` batch, and a mask that broadcasts to it."""
        if self.blur is not None:
            check_kernel_fits(self.blur, batch.shape)
        if len(self.noises) == 1:
            return self._solve_images(batch, measured, 0)
        if len(self.noises) != len(batch):
            raise ValueError(
                f"This solver was tuned on {len(self.noises)} images, but got {len(batch)}. "
                "Use fit() to get a plan for any number."
            )
        pairs = progress_bar(each_image(batch, measured), desc="Denoising")
        return joined([self._solve_images(x, mask, k) for k, (x, mask) in enumerate(pairs)])

    def keep(self, arrangement: Arrangement, mask: Any) -> None:
        """Remember how the sample was arranged, and its mask, unless that is large and not read."""
        self._sample_axes = arrangement.ndim
        in_memory = isinstance(mask, Tensor | np.ndarray) and not isinstance(mask, np.memmap)
        small = mask is not None and math.prod(getattr(mask, "shape", ())) <= MOST_PIXELS
        self.mask = as_mask(mask).clone() if in_memory or small else None

    @property
    def _channels_from_end(self) -> int | None:
        axis = self.channel_axis
        return axis if axis is None or axis < 0 else axis - self._sample_axes

    def _arranged(self, shape: Sequence[int], mask: Any) -> tuple[Arrangement, Any]:
        """How to read an input, and its mask. The plan's own gains or loses a batch axis."""
        arrangement = arrangement_of(shape, self._channels_from_end, self.lattice.ndim)
        if mask is None and self.mask is not None:
            mask = self.mask
            if (extra := mask.ndim - len(shape)) > 0:
                mask = mask.squeeze(tuple(range(extra)))
            elif mask.ndim > self.lattice.ndim:
                mask = mask[(None,) * -extra]
            if not arrangement.mask_suits(mask.shape, shape):
                raise ValueError(
                    f"The plan's own mask has shape {tuple(self.mask.shape)}, but noisy has "
                    f"{tuple(shape)}. Pass another as mask=, or set plan.mask = None."
                )
        return arrangement, mask

    def extra_repr(self) -> str:
        given = [name for name in ("blur", "mask", "spacing") if getattr(self, name) is not None]
        return f"noise={self.noise!r}" + (f", with {', '.join(given)}" if given else "")

    def _solve_images(self, batch: Tensor, measured: Tensor | None, index: int) -> Any:
        noise = self.noises[index]
        noise.check_channels(batch.shape[1])
        work = batch.to(checks.work_dtype(batch))
        planes = prepared(noise, work, measured, self.lattice)
        solution = self._solve(*planes, index)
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
        settings = {
            "model": self.model,
            "channel_axis": None if axis is None else int(axis),
            "shared_edges": bool(self.shared_edges),
            "spacing": self.spacing,
        }
        given = {name: x for name in ("blur", "mask") if (x := getattr(self, name)) is not None}
        save_tensors(
            path, self.state_dict() | given, *_FORMAT, settings | {"count": len(self.noises)}
        )

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Plan:
        """Read what ``save`` wrote."""
        from dms_torch.pipeline.tuned_network import TunedNetwork
        from dms_torch.pipeline.tuned_solver import TunedSolver

        tensors, settings = load_tensors(path, *_FORMAT)
        try:
            count, blur, mask = (
                settings.pop("count"),
                tensors.pop("blur", None),
                tensors.pop("mask", None),
            )
            options = Options(**settings)
            plan = (TunedSolver if options.model == "dms" else TunedNetwork).blank(count, options)
            plan.load_state_dict(tensors)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is a damaged plan ({error!r}). Fit it again.") from error
        plan.blur, plan.mask = (None if x is None else x.clone() for x in (blur, mask))
        return plan

    def _fitted(self) -> dict[str, Any]:
        """What was fitted beside the tensors, as plain values."""
        return {"noises": [noise.to_dict() for noise in self.noises]}

    def _set_fitted(self, fitted: dict[str, Any]) -> None:
        self.noises = tuple(map(NoiseModel.from_dict, fitted["noises"]))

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


def each_image(batch: Tensor, measured: Tensor | None) -> list[tuple[Tensor, Tensor | None]]:
    """The images as batches of one, each with its mask."""
    if measured is None:
        return [(image, None) for image in batch.split(1)]
    masks = measured.expand(len(batch), *measured.shape[1:])
    return list(zip(batch.split(1), masks.split(1), strict=True))


def joined(solutions: Sequence[Any]) -> Any:
    """Solutions for parts of a batch, as one."""
    if len(solutions) == 1:
        return solutions[0]
    return type(solutions[0])(*map(torch.cat, zip(*solutions, strict=True)))


def _as_bytes(values: dict[str, Any]) -> Tensor:
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device="cpu")
