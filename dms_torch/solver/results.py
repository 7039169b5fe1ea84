"""What the solvers return. Named tuples pass through ``torch.compile`` and data parallelism."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

from torch import Tensor
from torch.utils import _pytree

from dms_torch.model.differences import contours_of
from dms_torch.stored import stored

Result = TypeVar("Result", bound=type)


def exportable(result: Result) -> Result:
    """Give a named tuple the name under which ``torch.export.save`` stores it."""
    _pytree._register_namedtuple(result, serialized_type_name=f"dms_torch.{result.__name__}")
    return result


@stored
@exportable
class Solution(NamedTuple):
    """A minimiser of Ψ for each image of a batch.

    Attributes:
        image: ``u``, ``(B, C, H, W)``.
        edges: ``e``, ``(B, 2, E, H, W)``. Direction 0 lies between a pixel and the one below,
            1 between it and the one to its right. ``E`` is 1 with shared edges, else ``C``.
            A volume has three directions, in the order of its axes: ``(B, 3, E, Z, Y, X)``.
        energy: Ψ at the solution, ``(B,)``, in float64.
        iterations: how many were run, ``(B,)``.
        converged: whether the tolerance was met before the cap, ``(B,)``. False with ``tol=0``.
    """

    image: Tensor
    edges: Tensor
    energy: Tensor
    iterations: Tensor
    converged: Tensor

    @property
    def contours(self) -> Tensor:
        """Whether ``e > 0.5`` towards the next pixel along any axis, ``(B, E, H, W)``."""
        return contours_of(self.edges, self.edges.shape[self.energy.ndim])


@stored
@exportable
class DifferentiatedSolution(NamedTuple):
    """A ``Solution`` with its derivatives. Axis 1 of the Jacobians is (β, λ).

    Attributes:
        image_jacobian: ``(B, 2, C, H, W)``.
        edges_jacobian: ``(B, 2, 2, E, H, W)``.
    """

    image: Tensor
    edges: Tensor
    energy: Tensor
    iterations: Tensor
    converged: Tensor
    image_jacobian: Tensor
    edges_jacobian: Tensor

    @property
    def contours(self) -> Tensor:
        """Whether ``e > 0.5`` towards the next pixel along any axis, ``(B, E, H, W)``."""
        return contours_of(self.edges, self.edges.shape[self.energy.ndim])
