"""The penalty ``h`` that each edge value pays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from dms_torch.stored import stored


@stored
class EdgePenalty(ABC):
    """A convex function ``h`` with its minimum at 0, applied to each edge value.

    Subclass it and give the three methods, all element by element. The solver, its Jacobians and
    its gradients then follow, on the torch back end. ``center`` always lies in [0, 1].

    >>> class Doubled(EdgePenalty):  # h = 2|e|
    ...     def value(self, edges):
    ...         return 2 * edges.abs()
    ...     def prox(self, center, weight):
    ...         return (center - 2 * weight).relu()
    ...     def prox_derivatives(self, center, weight):
    ...         active = (center > 2 * weight).to(center.dtype)
    ...         return active, -2 * active
    """

    @abstractmethod
    def value(self, edges: Tensor) -> Tensor:
        """``h(e)``"""

    @abstractmethod
    def prox(self, center: Tensor, weight: Tensor) -> Tensor:
        """``argminₑ ½(e − center)² + weight·h(e)``"""

    @abstractmethod
    def prox_derivatives(self, center: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of ``prox`` in ``center`` and in ``weight``."""


@stored
@dataclass(frozen=True)
class L1Penalty(EdgePenalty):
    """``h(e) = |e|``, the paper's choice. Most edges are exactly zero.

    >>> L1Penalty().prox(torch.tensor([0.1, 0.75]), torch.tensor(0.25))
    tensor([0.0000, 0.5000])
    """

    def value(self, edges: Tensor) -> Tensor:
        return edges.abs()

    def prox(self, center: Tensor, weight: Tensor) -> Tensor:
        return (center - weight).relu()

    def prox_derivatives(self, center: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        active = (center > weight).to(center.dtype)
        return active, -active


@stored
@dataclass(frozen=True)
class QuadraticPenalty(EdgePenalty):
    """``h(e) = e²``. Edges fade instead of switching off, so the solver is smooth in β and λ.

    >>> QuadraticPenalty().prox(torch.tensor([0.75]), torch.tensor(0.25))
    tensor([0.5000])
    """

    def value(self, edges: Tensor) -> Tensor:
        return edges.square()

    def prox(self, center: Tensor, weight: Tensor) -> Tensor:
        return center / (1 + 2 * weight)

    def prox_derivatives(self, center: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        shrink = 1 / (1 + 2 * weight)
        return shrink, -2 * center * shrink.square()


def as_penalty(penalty: EdgePenalty | None) -> EdgePenalty:
    """Return ``penalty``, or the default for ``None``."""
    if penalty is None:
        return L1Penalty()
    if not isinstance(penalty, EdgePenalty):
        raise TypeError(
            f"penalty is {penalty!r}. Pass L1Penalty(), QuadraticPenalty(), "
            "or an instance of your own subclass of EdgePenalty."
        )
    return penalty
