"""Laying out weights and images for the kernel, and running its passes on threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dms_torch.learning.fused.kernel import MARGIN, OUTPUTS, SPAN, Fields, Layers, Sizes, run_pass
from dms_torch.learning.stages import FilterStage, FilterState, Surroundings, zero_mean
from dms_torch.solver.kernels.jit import compiled
from dms_torch.solver.kernels.memory import address
from dms_torch.solver.kernels.threads import run_all

_PASSES = ("analyse", "look_near", "gate", "smooth")
_LINE = 16
"""Reals in a cache line."""


def run_fused(
    steps: Sequence[tuple[FilterStage, Surroundings]],
    noisy: Tensor,
    state: FilterState,
    with_keep: bool,
) -> FilterState:
    """What these stages give in turn, with ``keep`` only if it is asked for."""
    sizes = Sizes(noisy.shape[1], steps[0][0].gather.in_channels, steps[0][0].gather.out_channels)
    layers, each = [_packed(*step) for step in steps], []
    for k in range(len(noisy)):
        context = None if state.context is None else state.context[k]
        own = FilterState(state.image[k], state.previous[k], context)
        each.append(_run_one(sizes, layers, noisy[k], own, with_keep))
    # One image, the common case, needs no copy.
    joined = (x[0][None] if len(x) == 1 else torch.stack(x) for x in zip(*each, strict=True))
    return FilterState(*joined)


def _run_one(
    sizes: Sizes, layers: list[Layers], noisy: Tensor, state: FilterState, with_keep: bool
) -> list[Tensor]:
    height, columns = noisy.shape[1:]
    # An odd number of cache lines keeps the channels from competing for the same cache sets.
    pitch = (-(-(-(-columns // SPAN) * SPAN + 2 * MARGIN) // _LINE) | 1) * _LINE

    def inside(field: Tensor) -> Tensor:
        return field[1:-1, :, MARGIN : MARGIN + columns].transpose(0, 1)

    def field(channels: int, values: Tensor | None = None, rows: int = height) -> Tensor:
        array = _zeros(rows + 2, channels, pitch)
        if values is not None:
            inside(array).copy_(values)
        return array

    fields = Fields(
        noisy=field(sizes.folded, noisy),
        image=field(sizes.folded, state.image),
        previous=field(sizes.folded, state.previous),
        context=field(sizes.width, state.context),
        jumps=field(sizes.filters),
        near=field(sizes.width),
        down=field(sizes.width, rows=height // 2),
        keep=None,
    )
    last = MARGIN + columns - 1
    fields.image[..., [MARGIN - 1, last + 1]] = fields.image[..., [MARGIN, last]]
    cuts = np.linspace(0, height // 2, min(torch.get_num_threads(), height // 2) + 1).astype(int)
    scratch = _zeros(len(cuts) - 1, 2 * max(sizes.filters, sizes.width), pitch)
    bands = list(zip(scratch, pairwise(cuts.tolist()), strict=True))
    for weights in layers:
        if with_keep and weights is layers[-1]:
            fields = fields._replace(keep=field(sizes.filters))
        buffers = *fields, *weights
        addresses = [0 if x is None else address(x, torch.float32) for x in buffers]
        header = np.array([height, columns, pitch, *addresses], np.int64)
        for name in _PASSES:
            kernel = compiled(run_pass, (sizes, name), 4)
            run_all(partial(_run_band, kernel, header, buffers), bands)
        fields = fields._replace(image=fields.previous, previous=fields.image)
    wanted = fields.image, fields.previous, fields.context, fields.keep
    return [inside(x) for x in wanted if x is not None]


def _run_band(
    kernel: Callable[..., None],
    header: np.ndarray,
    _buffers: object,
    band: tuple[Tensor, tuple[int, int]],
) -> None:
    """``_buffers`` are what the header points to, held here for as long as the kernel runs."""
    scratch, rows = band
    kernel(header.ctypes.data, address(scratch, torch.float32), *rows)


def _zeros(*shape: int) -> Tensor:
    """Aligned to a cache line. NumPy asks for huge pages, which spares most page faults."""
    flat = np.zeros(np.prod(shape) + _LINE, np.float32)
    start = -flat.ctypes.data // 4 % _LINE
    return torch.from_numpy(flat[start : start - _LINE].reshape(shape))


def _packed(stage: FilterStage, surroundings: Surroundings) -> Layers:
    convolutions = {**dict(stage.named_children()), **dict(surroundings.named_children())}
    near = convolutions.pop("near")
    return Layers(
        near=_pack_for_pairs(near.weight, near.bias),  # type: ignore[arg-type]
        analysis=_pack(zero_mean(stage.analysis)),
        synthesis=_pack(stage.synthesis_filters().transpose(0, 1).flip(2, 3)),
        steps=stage.fidelity.new_tensor([stage.fidelity, stage.momentum, stage.step_size]),
        **{name: _pack(x.weight, x.bias) for name, x in convolutions.items()},  # type: ignore[arg-type]
    )


def _pack_for_pairs(weights: Tensor, bias: Tensor) -> Tensor:
    """The four 1×3 filters that ``convolve_pair`` takes for a 3×3 one."""
    top, middle, bottom = weights.split(1, dim=2)
    mixed = _pack((top + bottom + middle) / 2, bias), _pack((top + bottom - middle) / 2)
    return torch.cat([*mixed, _pack(top), _pack(bottom)])


def _pack(weights: Tensor, bias: Tensor | None = None) -> Tensor:
    taps = functional.pad(weights.detach().transpose(1, 2).flatten(1), (1, 0))
    if bias is not None:
        taps[:, 0] = bias.detach()
    return taps.unflatten(0, (-1, OUTPUTS)).transpose(1, 2).contiguous()
