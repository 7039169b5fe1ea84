"""The network's passes over one volume, and how they are chosen on a small cube of it.

The cube goes through them twice, once with a little more noise added. How much of that comes out
is the noise that a pass leaves, which sets the next one's level. It also gives Stein's estimate of
the error, which chooses between two routes:

- Three passes that each remove a part of the noise. It wins where slices are much alike.
- The slices denoised as images, then two passes across them, kept as far as they lower the error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dms_torch.learning.architectures import read_edges
from dms_torch.learning.pretrained import Pretrained
from dms_torch.learning.slices import Network, slice_by_slice
from dms_torch.learning.unrolled import UnrolledSolution
from dms_torch.learning.volumes import Pass, in_turn
from dms_torch.model.lattice import Lattice
from dms_torch.noise.model import NoiseModel
from dms_torch.stored import stored
from dms_torch.tuning.scaling import normalise, restore_units

CUBE = 20, 32, 32
PROBE = 0.05
"""The noise that is added, in units of the volume's own."""
SEED = 0x5DEECE66
"""Of that noise. With a common seed it could be the very noise of a simulated volume."""
GENTLE, FIRM = 0.73, 1.2
"""A pass's level over the noise that is left, on each route. What a gentle pass spares, the next
sees better."""
STREAKS = 0.65
"""A gentle pass leaves streaks that stand above their deviation: its share counts to this power."""
FAR_APART, DIMMEST = 2, 0.5
"""The first route needs a smaller ratio of steps, and a stabilised noise of this many σ."""


@stored
class Route(NamedTuple):
    """The slices along ``first`` as images, if that is given, and then the ``passes``.

    Of what those change, the share ``taken`` is kept.
    """

    first: int | None
    passes: Sequence[Pass]
    taken: float = 1.0

    @classmethod
    def from_plain(cls, values: Sequence[Any]) -> Route:
        """From what JSON made of one."""
        first, passes, taken = values
        return cls(first, [Pass(*x) for x in passes], taken)


@dataclass
class VolumeNetwork:
    """For volumes with this ``noise``. ``on_images`` denoises slices as ``denoise`` would."""

    networks: Pretrained
    on_images: Network
    noise: NoiseModel
    sigma: float
    lattice: Lattice

    def solve(self, volume: Tensor, route: Route) -> UnrolledSolution:
        """Of ``(1, C, Z, Y, X)``. A boundary is the strongest that any pass found."""
        maps: list[Tensor] = []
        if route.first is not None:
            alike = bool(route.passes) and route.taken > 0.5
            volume, *maps = slice_by_slice(self.on_images, volume, route.first, alike)
        data = self._evened(volume)
        solved, *found = in_turn(self.networks, data.float(), route.passes)
        edges = read_edges(data.float().lerp(solved, route.taken), self.lattice)
        image = volume.lerp(self._restored(volume, data, solved), route.taken)
        return UnrolledSolution(image, edges, torch.stack([*maps, *found]).amax(0))

    @torch.no_grad()
    def measure(self, sample: Tensor, real: bool) -> Route:
        """The route for volumes like ``(F, C, Z, Y, X)``, whose slices may have ``real`` noise."""
        axes = sorted(self.lattice.axes, key=lambda x: -self.lattice.steps[x])
        first = -3 if real else axes[0]
        if min(sample.shape[2:]) == 1:  # an image
            return Route(min([first, *axes], key=sample.size), [])
        cube = _busiest_cube(sample)
        unclipped = replace(self.noise, stripes=(0, 0), clipping=(None, None), mosaic=False)
        probe = unclipped.sample(cube.cpu(), torch.Generator().manual_seed(SEED)).to(cube) - cube
        noisy = torch.cat([cube, cube + PROBE * probe])
        sliced = slice_by_slice(self.on_images, noisy, first)[0]

        def slope(change: Tensor) -> Tensor:
            """Half the slope of each voxel's estimated error, from ``sliced`` along a change."""
            own, moved = (change / self.sigma).unbind()
            removed, added = (sliced - noisy)[0] / self.sigma, probe[0] / self.sigma
            return own * removed + (moved - own) * added / PROBE

        # The white-noise networks would take correlated grain for picture, and single photons too.
        given = self._difference(self._evened(noisy))
        dim = given * self.sigma < DIMMEST * self.noise.sigma
        if max(self.lattice.steps) < FAR_APART and not (self.noise.correlation or dim):
            passes, shared = self._measured(
                noisy, axes, lambda left: GENTLE * (left / given) ** STREAKS, brief=True
            )
            change = shared - sliced
            if (2 * slope(change) + (change[0] / self.sigma).square()).mean() < 0:
                return Route(None, passes)
        across, copies = [x for x in axes if x != first], self.sigma / self.noise.sigma
        passes, later = self._measured(sliced, across, lambda left: FIRM * copies * left)
        change = later - sliced
        best = -slope(change).mean() / (change[0] / self.sigma).square().mean()
        return Route(first, passes, float(best.nan_to_num().clamp(0, 1)))

    def _measured(
        self,
        pair: Tensor,
        axes: Sequence[int],
        level: Callable[[float], float],
        brief: bool = False,
    ) -> tuple[list[Pass], Tensor]:
        """Passes at the ``level`` for what is left in turn, and their result for the ``pair``.

        The first may be ``brief``.
        """
        solved, passes = (data := self._evened(pair)).float(), []
        for k, axis in enumerate(axes):
            passes.append(Pass(axis, max(level(self._difference(solved)), 1e-3), brief and not k))
            solved = passes[-1](self.networks, solved, with_maps=False)[0]
        return passes, self._restored(pair, data, solved)

    def _difference(self, pair: Tensor) -> float:
        """The deviation of the noise in a cube, read off how its twin differs."""
        return float(self.noise.independent(pair[1:] - pair[:1]).std()) / PROBE

    def _evened(self, volume: Tensor) -> Tensor:
        """Stabilised, and in units of σ."""
        return normalise(self.noise.stabilise(volume), self.sigma)

    def _restored(self, volume: Tensor, data: Tensor, solved: Tensor) -> Tensor:
        """``solved`` in the units of the ``volume``, which was evened to ``data``."""
        stabilised = restore_units(self.noise.stabilise(volume), self.sigma, data, solved)
        return self.noise.restore(stabilised, volume)


def _busiest_cube(sample: Tensor) -> Tensor:
    """Of those at the ends and the middle of each axis. There is most to lose in it."""
    sides = [min(pair) for pair in zip(CUBE, sample.shape[2:], strict=True)]
    spans = (
        [slice(k, k + side) for k in sorted({0, (length - side) // 2, length - side})]
        for side, length in zip(sides, sample.shape[2:], strict=True)
    )
    frames = sample[:: -(-len(sample) // 4)].split(1)
    cubes = [frame[(..., *box)] for box in product(*spans) for frame in frames]
    return cubes[int(torch.stack([x.std((2, 3, 4)).sum() for x in cubes]).argmax())]
