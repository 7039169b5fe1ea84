"""The SOAP optimiser of Vyas et al. (2024): Adam in the eigenbasis of Shampoo's preconditioner.

A network this small is limited by conditioning, not by gradient noise, and its matrices are tiny,
so the extra work is cheap. All its state is tensors, which lets a checkpoint do without pickle.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, SECOND_MOMENT, COVARIANCE_DECAY = 0.95, 0.99, 0.98
REFRESH_INTERVAL = 40


class Soap(torch.optim.Optimizer):
    """For parameters of two axes or more, each taken as a matrix: its first axis by the rest."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weights in group["params"]:
                grad, state = weights.grad.reshape(len(weights), -1), self.state[weights]
                if state:
                    weights.sub_(_direction(grad, state).view(weights.shape), alpha=group["lr"])
                else:
                    state.update(_first_state(grad))


def _first_state(grad: Tensor) -> dict[str, Tensor]:
    state = {
        "step": torch.zeros(()),
        "mean": torch.zeros_like(grad),
        "square": torch.zeros_like(grad),
    }
    for side, covariance in (("rows", grad @ grad.T), ("columns", grad.T @ grad)):
        basis = torch.linalg.eigh(covariance.double()).eigenvectors.flip(1).to(grad.dtype)
        state.update({f"{side}_covariance": covariance, f"{side}_basis": basis.contiguous()})
    return state


def _direction(grad: Tensor, state: dict[str, Tensor]) -> Tensor:
    step = int(state["step"].add_(1))
    rows, columns = state["rows_basis"], state["columns_basis"]
    state["mean"].lerp_(grad, 1 - MOMENTUM)
    state["square"].lerp_((rows.T @ grad @ columns).square(), 1 - SECOND_MOMENT)
    rotated = (rows.T @ state["mean"] @ columns) / (state["square"].sqrt() + 1e-12)
    debias = math.sqrt(1 - SECOND_MOMENT**step) / (1 - MOMENTUM**step)

    for axis, (side, matrix) in enumerate((("rows", grad), ("columns", grad.T))):
        covariance, basis = state[f"{side}_covariance"], state[f"{side}_basis"]
        if step % 2:
            covariance.addmm_(matrix, matrix.T, beta=COVARIANCE_DECAY, alpha=1 - COVARIANCE_DECAY)
        if step % REFRESH_INTERVAL == 0 or step in (5, 10, 20):
            # One power iteration, with the second moments following their eigenvectors.
            power = covariance @ basis
            order = (basis * power).sum(0).argsort(descending=True)
            state["square"] = state["square"].index_select(axis, order)
            state[f"{side}_basis"] = torch.linalg.qr(power[:, order]).Q.contiguous()
    return debias * (rows @ rotated @ columns.T)
