"""``dms-torch train``."""

from __future__ import annotations

import argparse
import os

import torch
from torch import distributed

from dms_torch.cli.processes import choose_device
from dms_torch.learning.training.loop import train


def run(args: argparse.Namespace) -> int:
    """Train in this process, or as one of those that torchrun started."""
    device = choose_device(args.device)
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
