"""Running filter stages in the fused kernel where it applies, and in plain torch elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from dms_torch import checks
from dms_torch.learning.stages import FilterStage, FilterState, Surroundings
from dms_torch.solver.kernels import loading
from dms_torch.solver.kernels.memory import is_plain

SMALLEST = 48 * 48
"""Folded pixels. On a smaller image, compiling and laying out cost more than the kernel saves."""

Steps = Sequence[tuple[FilterStage, Surroundings]]


def run_stages(steps: Steps, noisy: Tensor, state: FilterState, with_keep: bool) -> FilterState:
    """The state after these stages. It may lack ``keep`` unless that is asked for."""
    if _fusable(steps, noisy) and loading.cpu_kernels_run():
        launch = loading.load("dms_torch.learning.fused.launch")
        return launch.run_fused(steps, noisy, state, with_keep)
    for stage, surroundings in steps:
        state = stage(noisy, state, surroundings)
    return state


def _fusable(steps: Steps, noisy: Tensor) -> bool:
    """The kernel reads float32 memory, and shows nothing to autograd, tracers or hooks."""
    if (
        not checks.is_free_to_read(noisy)
        or torch.jit.is_tracing()
        or torch.is_autocast_enabled("cpu")
    ):
        return False
    gather = steps[0][0].gather
    if noisy[0, 0].numel() < SMALLEST or gather.in_channels % 4 or gather.out_channels % 4:
        return False
    modules = [module for step in steps for part in step for module in part.modules()]
    tensors = [noisy, *(x for step in steps for part in step for x in part.parameters())]
    return (
        all(type(x) in (FilterStage, Surroundings, nn.Conv2d) for x in modules)
        and not any(x._forward_hooks or x._forward_pre_hooks for x in modules)
        and is_plain(*tensors)
        and all(x.is_cpu and x.dtype == torch.float32 for x in tensors)
        and not (torch.is_grad_enabled() and any(x.requires_grad for x in tensors))
        and all(forward_ad.unpack_dual(x).tangent is None for x in tensors)
    )
