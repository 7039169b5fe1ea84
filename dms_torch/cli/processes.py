"""This process's device, its share of the files under torchrun, and its dask cluster."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from torch import distributed

from dms_torch.cli.messages import complain
from dms_torch.io.errors import require
from dms_torch.progress import announcing


def choose_device(name: str | None) -> torch.device:
    """The named device, or else a GPU if there is one. Processes take the GPUs in turn."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            turn = int(os.environ.get("LOCAL_RANK", 0))
            device = torch.device("cuda", turn % torch.cuda.device_count())
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"The device {name} cannot be used ({cause}). Try --device cpu.") from None
    return device


@contextmanager
def own_share() -> Iterator[slice]:
    """The slice of the jobs that is this process's.

    torchrun kills all the processes once one exits with a failure, so they leave together.
    """
    if not distributed.is_available() or not distributed.is_torchelastic_launched():
        yield slice(None)
        return
    distributed.init_process_group("gloo", timeout=timedelta(days=30))
    try:
        yield slice(distributed.get_rank(), None, distributed.get_world_size())
        distributed.barrier()
    finally:
        distributed.destroy_process_group()


@contextmanager
def cluster(address: str | None) -> Iterator[None]:
    """Send dask's work to the scheduler at this address, if there is one."""
    if address is None:
        yield
        return
    connect = require("distributed", "large").Client
    try:
        with announcing("Connecting to the scheduler"):
            client = connect(address)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No dask scheduler answers at {address} ({error}). Leave --scheduler out to work here."
        ) from None
    with client:
        if not client.nthreads():
            complain(f"the scheduler at {address} has no worker yet. Waiting for one.")
        yield
