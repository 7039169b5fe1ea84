"""Train the witness of ``dms_torch/noise/estimation/witness.py`` on simulated noise."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from tqdm import tqdm, trange

from dms_torch.noise.algebra import product
from dms_torch.noise.estimation import blocks as cosine
from dms_torch.noise.estimation.features import GROUPS, describe_channel
from dms_torch.noise.estimation.witness import QUANTILES, predict
from experiments import tables
from experiments.witness.instruments import example
from experiments.witness.scenes import Scenes

BATCH = 64
FAINTEST = 1e-3
"""Noise with less than this share of the blocks' typical power is as good as none."""


def examples(scenes: Scenes) -> Iterator[tuple[Tensor, ...]]:
    """A channel's features, then the true logarithms of its mean variance and of its powers."""
    while True:
        noisy, truth = example(scenes)
        blocks = cosine.sample_blocks(noisy[None])
        if blocks is None or blocks.levels.shape[1] < 10 * GROUPS:
            continue
        noise = cosine.windows((noisy - truth)[None], blocks.stride).numpy()[:, blocks.kept]
        powers = np.square(product(noise / np.float32(blocks.unit), cosine.TRANSFORM.T))
        for channel, power in enumerate(powers):
            features = describe_channel(blocks, channel)
            bands = cosine.band_means(power, cosine.LOW, cosine.MIDDLE, cosine.HIGH)
            targets = power.mean(), np.stack([bands[x].mean(0) for x in features.members])
            logs = (np.log(x / features.unit + FAINTEST) for x in targets)
            yield tuple(torch.tensor(x).half() for x in (*features[:2], *logs))


def layers(per_block: int, per_group: int, narrow: int = 48, wide: int = 96) -> nn.ModuleDict:
    sizes = {
        "block": (per_block, narrow),
        "context": (3 * narrow + per_group, narrow),
        "compare": (narrow, narrow),
        "judge": (narrow, narrow),
        "group": (3 * (narrow + per_block) + per_group, wide),
        "whole": (GROUPS * wide, wide),
        "share": (2 * wide, wide),
        "powers": (wide, 3),
        "doubt": (2 * wide, narrow),
        "quantiles": (narrow, len(QUANTILES)),
    }
    return nn.ModuleDict({name: nn.Linear(*size) for name, size in sizes.items()})


def loss(weights: dict[str, Tensor], batch: Sequence[Tensor]) -> Tensor:
    """The pinball loss of the quantiles, and the absolute error of the powers."""
    blocks, groups, variance, bands = (x.float() for x in batch)
    quantiles, powers = predict(weights, blocks, groups)
    errors, levels = variance[:, None] - quantiles, torch.tensor(QUANTILES)
    pinball = torch.maximum(levels * errors, (levels - 1) * errors).sum(1).mean()
    return pinball + (powers - bands).abs().mean()


def train(data: Sequence[Tensor], steps: int, rate: float, init: Path | None) -> dict[str, Tensor]:
    network = layers(data[0].shape[-1], data[1].shape[-1])
    if init:
        network.load_state_dict(load_file(init))
    weights: dict[str, Tensor] = dict(network.named_parameters())
    optimizer = torch.optim.AdamW(weights.values(), betas=(0.9, 0.98), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, rate, total_steps=steps, pct_start=0.1, cycle_momentum=False
    )
    blocks, *others = data
    for step in trange(steps, desc="Training", disable=None):
        chosen = torch.randint(len(data[0]), (BATCH,))
        optimizer.zero_grad()
        # Half the blocks are faster, and harder to learn by heart. The last steps see all.
        every = 2 if step < 0.9 * steps else 1
        shown = blocks[:, :, step % every :: every][chosen]
        loss(weights, [shown, *(x[chosen] for x in others)]).backward()
        nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimizer.step()
        schedule.step()
    return {name: values.detach() for name, values in weights.items()}


def report(weights: dict[str, Tensor], held_aside: Sequence[Tensor]) -> None:
    blocks, groups, variance, _ = (x.float() for x in held_aside)
    errors = predict(weights, blocks, groups)[0] - variance[:, None]
    row: tables.Row = {"median error of σ, %": 100 * (errors[:, 1].abs().median() / 2).expm1()}
    for level, error in zip(QUANTILES, errors.T, strict=True):
        row[f"% below the {level} quantile"] = 100 * (error > 0).float().mean()
    tables.show("On examples held aside", [row])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.witness", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=Path("data"), help="holds BSDS500, microscopy and labelled")
    add("--output", type=Path, default=Path("results"), help="a folder for witness.safetensors")
    add("--examples", type=int, default=75_000)
    add("--steps", type=int, default=24_000)
    add("--lr", type=float, default=4e-3, help="the highest learning rate")
    add("--init", type=Path, help="weights to start from")
    add("--seed", type=int, default=0)
    add("--quick", action="store_true", help="a few examples and steps")
    args = parser.parse_args(argv)
    if not (args.data / "BSDS500").is_dir():
        parser.exit(1, f"error: {args.data} holds no folder BSDS500. Pass --data.\n")
    count, steps = (200, 20) if args.quick else (args.examples, args.steps)
    torch.manual_seed(args.seed)
    torch.set_flush_denormal(True)  # they would make training ten times as slow
    drawn = tqdm(islice(examples(Scenes(args.data)), count), "Examples", count, disable=None)
    data = [torch.stack(x) for x in zip(*drawn, strict=True)]
    aside = count // 50
    weights = train([x[aside:] for x in data], steps, args.lr, args.init)
    report(weights, [x[:aside] for x in data])
    args.output.mkdir(parents=True, exist_ok=True)
    save_file({k: x.half() for k, x in weights.items()}, args.output / "witness.safetensors")


if __name__ == "__main__":
    main()
