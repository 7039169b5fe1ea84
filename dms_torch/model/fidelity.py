"""The fidelity term ``½‖Au − z‖²``, where ``A = MH`` blurs and then keeps the measured pixels."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from dms_torch.model.blur import Blur


class Fidelity(NamedTuple):
    """``mask`` is ``M``, as ones and zeros that broadcast to the batch. ``None`` is the identity.

    With a blur everything lies on its extended domain, whose margins are not measured.
    """

    mask: Tensor | None = None
    blur: Blur | None = None

    def blurred(self, image: Tensor) -> Tensor:
        """``Hu``"""
        return image if self.blur is None else self.blur.forward(image)

    def measured(self, values: Tensor) -> Tensor:
        """``Mv``"""
        return values if self.mask is None else self.mask * values

    def adjoint(self, values: Tensor) -> Tensor:
        """``Aᵀv``"""
        values = self.measured(values)
        return values if self.blur is None else self.blur.adjoint(values)

    def crop(self, values: Tensor) -> Tensor:
        """Drop the margins that a blur adds."""
        return values if self.blur is None else self.blur.crop(values).contiguous()
