"""Images, measures and subprocesses that many tests use."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pywt.data
import torch

import dms_torch as dms

ROOT = Path(__file__).parents[1]


def add_noise(clean, sigma=0.05, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return clean + sigma * torch.randn(clean.shape, generator=generator, dtype=clean.dtype)


def scene(batch=1, channels=1, height=24, width=24):
    """A clean float64 batch whose images and channels all differ."""
    gains = torch.linspace(1, 0.6, batch * channels, dtype=torch.float64)
    return dms.ellipses((height, width)).image.double() * gains.view(batch, channels, 1, 1)


def noisy_scene(*shape, seed=0):
    return add_noise(scene(*shape), seed=seed)


def photograph(size=128):
    """A part of PyWavelets' photograph, as (1, 1, size, size)."""
    whole = torch.from_numpy(pywt.data.camera() / 255).float()
    return whole[None, None, 60 : 60 + size, 160 : 160 + size].contiguous()


def psnr(image, clean):
    return float(-10 * (image.detach() - clean.detach()).square().mean().log10())


def python(*arguments, **environment):
    """Run Python in a new process that can import the tests and the experiments."""
    variables = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=variables, timeout=240)


def torchrun(*arguments):
    """Run two processes on loopback."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]
    options = "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return python("-m", "torch.distributed.run", *options, *arguments, GLOO_SOCKET_IFNAME=loopback)
