"""The architectures behind ``UnrolledDMS``.

Each says which parts a network has and how they run. The network itself holds the weights, so
their names do not depend on these classes.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from dms_torch.learning.boundaries import BoundaryHead
from dms_torch.learning.coarse import CoarseCorrection
from dms_torch.learning.fused.choice import run_stages
from dms_torch.learning.noise_hint import HintEncoder, NoiseHint, bounded
from dms_torch.learning.padding import mirror_to_multiple
from dms_torch.learning.stages import DifferenceStage, FilterStage, FilterState, Surroundings
from dms_torch.model.differences import differences
from dms_torch.model.energy import Problem
from dms_torch.model.lattice import PLANE, Lattice
from dms_torch.model.penalties import L1Penalty
from dms_torch.solver.iteration import State, start, step

_EDGE_THRESHOLD = 0.5
"""``λ/2β`` of the closing edge step, in σ² for each channel: a contour is a jump above 2σ."""
_MAP_RANGE = 6.0
"""The most by which a map moves log β, or log λ/β, from its start."""
_LEAST_SHIFT = 0.06
"""In σ. A shift of tone well below this fades to none, so unbiased noise keeps its mean."""


class Parts(nn.Module):
    """What an architecture runs. A network has those that its architecture's ``parts`` name."""

    settings: dict[str, Any]
    stages: nn.ModuleList
    surroundings: nn.ModuleList
    corrections: nn.ModuleList
    guide: nn.Module
    head: nn.Module | None
    tone: nn.Module | None
    hint_encoder: HintEncoder
    stages_in_all = 0
    """If it was shortened, how many stages it had."""


class UnrolledSLPAM:
    """SL-PAM itself, for a fixed count of iterations, each with its own β, λ and step size.

    ``edges`` is the iteration's own ``e``, and ``boundaries`` the larger of its two directions.
    """

    def parts(self, stages: int, beta: float, lam: float, **_: Any) -> dict[str, nn.Module | None]:
        steps = nn.ModuleList(DifferenceStage(beta, lam) for _ in range(stages))
        return {"stages": steps, "surroundings": nn.ModuleList(), "head": None}

    def reach(self, stages: int, with_edges: bool) -> int:
        return stages + 1

    def run(self, network: Parts, noisy: Tensor, sigma: Tensor, with_edges: bool) -> list[Tensor]:
        state = State(noisy, torch.ones_like(differences(noisy[:, :1])))
        for stage in network.stages:
            state = stage(noisy, sigma, state)
        return _with_boundaries(state.image, state.edges)


class MappedSLPAM:
    """SL-PAM itself, with maps of β and λ for each iteration that a small network reads off ``z``.

    Every step is the paper's, on the image scaled to a reference σ, so any units serve.
    """

    _DILATIONS = (1, 2, 3, 1)

    def parts(
        self, channels: int, stages: int, width: int, **_: Any
    ) -> dict[str, nn.Module | None]:
        guide = nn.Sequential()
        for k, dilation in enumerate(self._DILATIONS):
            inputs = width if k else 4 * channels
            guide.extend([nn.Conv2d(inputs, width, 3, 1, dilation, dilation), nn.ReLU()])
        maps = nn.ModuleList(nn.Conv2d(width, 2, 1) for _ in range(stages))
        return {"stages": maps, "guide": guide, "surroundings": nn.ModuleList(), "head": None}

    def reach(self, stages: int, with_edges: bool) -> int:
        return stages + 2 + sum(self._DILATIONS)

    def run(self, network: Parts, noisy: Tensor, sigma: Tensor, with_edges: bool) -> list[Tensor]:
        gain = DifferenceStage.REFERENCE_SIGMA / sigma
        scaled = gain * (noisy - noisy.detach().mean((2, 3), keepdim=True))
        problems = self.problems(network, scaled)
        state = start(problems[0])
        for problem in problems:
            state = step(problem, state)
        return _with_boundaries(noisy + (state.image - scaled) / gain, state.edges)

    def problems(self, network: Parts, scaled: Tensor) -> list[Problem]:
        """The functional on which each iteration takes a step."""
        jumps = differences(scaled).flatten(1, 2) / DifferenceStage.REFERENCE_SIGMA
        jumps = jumps * (1 + jumps.square() / 16).rsqrt()
        seen = torch.cat([jumps, jumps.abs()], dim=1).to(next(network.guide.parameters()).dtype)
        features = network.guide(seen.contiguous(memory_format=torch.channels_last))
        # All the stages' 1×1 layers as one, which reads the features once.
        weights: list[Tensor] = list(network.stages.parameters())
        logs = functional.conv2d(features, torch.cat(weights[::2]), torch.cat(weights[1::2]))
        logs = logs.to(scaled.dtype).contiguous()
        factors = (_MAP_RANGE * (logs / _MAP_RANGE).tanh()).exp().split(1, dim=1)
        beta, lam = network.settings["beta"], network.settings["lam"]
        return [
            Problem(scaled, beta * by_beta, lam * by_beta * by_threshold, L1Penalty(), True)
            for by_beta, by_threshold in zip(factors[::2], factors[1::2], strict=True)
        ]


def _with_boundaries(image: Tensor, edges: Tensor) -> list[Tensor]:
    inner = functional.pad(torch.ones_like(image[:, :1, 1:, 1:]), (0, 1, 0, 1))
    return [image, edges, edges.amax(1) * inner]


class GatedFilters:
    """A network in the pattern of SL-PAM: learned filters for ``D``, and learned gates for ``e``.

    It has no β, λ, prox or energy. ``edges`` is read off its output, by one edge step on plain
    differences, and ``boundaries`` by a small U-net.
    """

    multiple = 4
    """Images are padded to a multiple of this."""
    conserving = False

    def parts(
        self, channels: int, stages: int, filters: int, width: int, **_: Any
    ) -> dict[str, nn.Module | None]:
        step_size = 0.5 / stages
        return {
            "stages": nn.ModuleList(
                FilterStage(channels, filters, width, step_size, self.conserving)
                for _ in range(stages)
            ),
            "surroundings": nn.ModuleList(Surroundings(width) for _ in range(min(stages, 2))),
            "head": BoundaryHead(channels, filters),
        }

    def reach(self, stages: int, with_edges: bool) -> int:
        return 14 * stages + 80 * with_edges

    def run(self, network: Parts, noisy: Tensor, sigma: Tensor, with_edges: bool) -> list[Tensor]:
        return self.run_with_hint(network, noisy, sigma, with_edges, None)

    def run_with_hint(
        self,
        network: Parts,
        noisy: Tensor,
        sigma: Tensor,
        with_edges: bool,
        hint: NoiseHint | None,
    ) -> list[Tensor]:
        """The ``hint`` is in units of ``sigma``. Only ``MultiscaleFilters`` is given one."""
        height, width = noisy.shape[-2:]
        scaled = (noisy - noisy.detach().mean((2, 3), keepdim=True)) / sigma
        padded = mirror_to_multiple(scaled, self.multiple)
        data = functional.pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)
        restored, keep = self._restore(network, data, with_edges, hint)
        change = restored[..., :height, :width] - scaled
        change = bounded(change, hint.deviation) if hint else change
        image = noisy + sigma * change
        if not with_edges or network.head is None:
            return [image]
        logits = network.head(restored, keep)[..., :height, :width]
        return [image, read_edges(scaled + change), logits.to(image.dtype).sigmoid()]

    def _restore(
        self, network: Parts, data: Tensor, with_keep: bool, hint: NoiseHint | None
    ) -> tuple[Tensor, Tensor | None]:
        """The image at full resolution, and the last stage's ``1 − e``."""
        state = run_stages(_steps(network), data, FilterState(data, data), with_keep)
        return functional.pixel_shuffle(state.image, 2), state.keep


class MultiscaleFilters(GatedFilters):
    """``GatedFilters`` for real noise, with two corrections at coarse scales.

    A ``NoiseHint`` enters the context before each run of stages, and bounds what is removed.

    Every step only moves intensity between neighbours, so the mean is kept. In colour alone a last
    smooth shift undoes the bias that a camera's clipping and tone curve give to strong noise. A
    camera that has reduced its noise has hidden how strong that was, so its mean is kept too.
    """

    multiple = 16
    conserving = True

    def parts(self, channels: int, width: int, **sizes: Any) -> dict[str, nn.Module | None]:  # type: ignore[override]
        if sizes["stages"] < 3:
            raise ValueError(f"stages is {sizes['stages']}. Pass 3 or more with this operator.")
        return {
            **super().parts(channels=channels, width=width, **sizes),
            "corrections": nn.ModuleList(CoarseCorrection(channels, width) for _ in range(2)),
            "tone": nn.Conv2d(width, channels, 1) if channels == 3 else None,
            "hint_encoder": HintEncoder(channels, width),
        }

    def reach(self, stages: int, with_edges: bool) -> int:
        # The filters reach twice as far, but beyond this an input moves a result by under 1e-4 σ.
        return 14 * stages + 64

    def _restore(
        self, network: Parts, data: Tensor, with_keep: bool, hint: NoiseHint | None
    ) -> tuple[Tensor, Tensor | None]:
        steps = _steps(network)
        last = max(1, len(steps) // 3)
        told = network.hint_encoder(hint, self.multiple) if hint else None
        state = run_stages(steps[:1], data, FilterState(data, data, told), with_keep=False)
        runs = (steps[1:-last], False), (steps[-last:], with_keep)
        for correction, (run, keeps) in zip(network.corrections, runs, strict=True):
            data, state = correction(data, state)
            if told is not None and state.context is not None:
                state = state._replace(context=state.context + told)
            state = run_stages(run, data, state, keeps)
        image = functional.pixel_shuffle(state.image, 2)
        if network.tone is not None and state.context is not None:
            shift = 0.1 * network.tone(functional.avg_pool2d(state.context, 4))
            shift = shift**3 / (shift.square() + _LEAST_SHIFT**2)
            shift = shift * hint.unprocessed() if hint else shift
            image = image + functional.interpolate(shift, scale_factor=8.0, mode="bilinear")
        return image, state.keep


def read_edges(scaled: Tensor, lattice: Lattice = PLANE) -> Tensor:
    """One edge step on the plain differences of a denoised image over σ."""
    jump_sq = differences(scaled, lattice).square().mean(2, keepdim=True)
    return 1 - _EDGE_THRESHOLD / jump_sq.clamp_min(_EDGE_THRESHOLD)


def _steps(network: Parts) -> list[Any]:
    """Each stage with the surroundings that it shares."""
    count = network.stages_in_all or len(network.stages)
    return [(x, network.surroundings[2 * k // count]) for k, x in enumerate(network.stages)]


MULTISCALE = MultiscaleFilters()
ARCHITECTURES: dict[str, UnrolledSLPAM | MappedSLPAM | GatedFilters] = {
    "learned": GatedFilters(),
    "multiscale": MULTISCALE,
    "differences": UnrolledSLPAM(),
    "maps": MappedSLPAM(),
}
