"""Checkpoints: the weights, the optimisers' tensors and the step, in one safetensors file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from dms_torch.learning.storage import load_tensors, save_tensors

_FORMAT = "training checkpoint", 1


def save(
    path: Path, model: nn.Module, optimizers: Sequence[Optimizer], step: int, recipe: dict[str, Any]
) -> None:
    tensors = {f"model/{name}": values for name, values in model.state_dict().items()}
    for number, optimizer in enumerate(optimizers):
        for index, state in optimizer.state_dict()["state"].items():
            tensors.update({f"{number}/{index}/{name}": values for name, values in state.items()})
    save_tensors(path, tensors, *_FORMAT, {"step": step, "recipe": recipe})


def resume(
    path: Path, model: nn.Module, optimizers: Sequence[Optimizer], recipe: dict[str, Any]
) -> int:
    """Restore everything and return the steps done, or refuse a checkpoint of another recipe."""
    tensors, settings = load_tensors(path, *_FORMAT)
    for name, was in settings["recipe"].items():
        if recipe.get(name) != was:
            raise ValueError(
                f"{path} was made with {name}={was}, not {recipe.get(name)}. "
                "Repeat its options to resume it, or choose another --output."
            )
    weights: dict[str, Tensor] = {}
    states: list[dict[int, dict[str, Tensor]]] = [{} for _ in optimizers]
    for key, values in tensors.items():
        owner, *rest = key.split("/")
        if owner == "model":
            weights[rest[0]] = values
        else:
            states[int(owner)].setdefault(int(rest[0]), {})[rest[1]] = values
    model.load_state_dict(weights)
    for optimizer, state in zip(optimizers, states, strict=True):
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    return int(settings["step"])
