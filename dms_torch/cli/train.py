"""``dms-torch train``."""

from __future__ import annotations

import argparse
import os

import torch
from torch import distributed

from dms_torch.learning.training.loop import train


def chosen_device(name: str | None) -> torch.device:
    """The device named, or else a CUDA one if there is any."""
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.empty(0, device=device)
    except (RuntimeError, AssertionError) as error:  # torch without CUDA raises the latter
        raise ValueError(f"--device {name} cannot be used ({error}). Try --device cpu.") from error
    return device


def run(args: argparse.Namespace) -> int:
    """Train in this process, or as one of those that torchrun started."""
    device = chosen_device(args.device)
    if "WORLD_SIZE" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        train(args, device, int(os.environ.get("RANK", 0)))
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()
    return 0
