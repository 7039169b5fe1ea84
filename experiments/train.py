"""Train UnrolledDMS on BSDS500 or on a folder of images. Run it again to resume.

It runs unchanged under torchrun, where --batch counts the crops of each process.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from torch import distributed, nn
from tqdm import tqdm

import dms_torch as dms
from experiments.training import checkpoint, data, objectives
from experiments.training.soap import Soap

WARM_UP_STEPS = 50
DECAY_SHARE = 0.8
"""The learning rate falls linearly to zero over this last part of the run."""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.train", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, help="a folder that holds BSDS500, or any images")
    add("-o", "--output", type=Path, required=True, help="the folder for checkpoint and weights")
    add("--loss", choices=["supervised", "sure", "boundaries"], default="supervised",
        help="sure takes the images as noisy; boundaries trains only that read-out")  # fmt: skip
    add("--init", help="start from a weights file, or from 'pretrained'")
    add("--channels", type=int, choices=[1, 3], default=1)
    add("--stages", type=int, default=6)
    add("--filters", type=int, default=48)
    add("--operator", choices=["learned", "differences"], default="learned")
    add("--sigma", type=float, help="for --loss sure, with white at 1 (default: estimated)")
    add("--steps", type=int, default=2000)
    add("--batch", type=int, default=8)
    add("--crop", type=int, default=64)
    add("--lr", type=float, help="default: 4e-3, or 2e-4 to adapt the stages of --init")
    add("--bfloat16", action="store_true", help="autocast: faster where the hardware has it")
    add("--validate-every", type=int, default=500, metavar="STEPS", help="and write a checkpoint")
    add("--seed", type=int, default=0)
    add("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    args = parser.parse_args(argv)
    args.lr = args.lr or (2e-4 if args.init and args.loss != "boundaries" else 4e-3)
    for name in ("steps", "batch", "crop", "lr", "validate_every", "sigma"):
        if getattr(args, name) is not None and not getattr(args, name) > 0:
            parser.error(f"--{name.replace('_', '-')} must be positive")
    return args


def build_objective(args: argparse.Namespace) -> objectives.Objective:
    torch.manual_seed(args.seed)
    if args.init == "pretrained":
        model = dms.UnrolledDMS.pretrained(args.channels)
    elif args.init:
        model = dms.UnrolledDMS.load(args.init)
    else:
        model = dms.UnrolledDMS(
            args.channels, args.stages, operator=args.operator, filters=args.filters
        )
    if args.loss == "sure":
        return objectives.Sure(model, args.sigma)
    return (objectives.Boundaries if args.loss == "boundaries" else objectives.Supervised)(model)


def build_optimizers(weights: list[nn.Parameter], lr: float) -> list[torch.optim.Optimizer]:
    matrices, others = [x for x in weights if x.ndim > 1], [x for x in weights if x.ndim <= 1]
    return [torch.optim.Adam(others, lr), *([Soap(matrices, lr)] if matrices else [])]


def validate(
    objective: objectives.Objective, images: list[torch.Tensor], device: torch.device
) -> float:
    torch.manual_seed(1)
    with torch.no_grad():
        return fmean(objective.score(image[None].to(device)) for image in images)


def train(args: argparse.Namespace, device: torch.device, rank: int) -> None:
    objective = build_objective(args).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    model, weights = objective.model, list(objective.trained())
    splits = data.load(args.data, model.channels, args.loss == "boundaries")
    images, held_aside = ([objective.prepare(image) for image in split] for split in splits)
    if (side := min(min(image.shape[1:]) for image in images)) < args.crop:
        raise ValueError(
            f"An image in {args.data} has a side of {side}. Pass --crop {side} or less."
        )
    crops = data.Images(images, objective.augmentation(args.crop))

    optimizers = build_optimizers(weights, args.lr)
    recipe = {
        name: getattr(args, name) for name in ("loss", "steps", "batch", "crop", "lr", "seed")
    }
    recipe.update(model.settings)
    saved = args.output / "checkpoint.safetensors"
    args.output.mkdir(parents=True, exist_ok=True)
    done = checkpoint.resume(saved, model, optimizers, recipe) if saved.exists() else 0
    shared = (
        nn.parallel.DistributedDataParallel(objective)
        if distributed.is_initialized()
        else objective
    )

    bar = tqdm(range(done, args.steps), initial=done, total=args.steps, disable=rank > 0 or None)
    for step in bar:
        # A step's randomness depends on nothing before it, so a resumed run is the same run.
        torch.manual_seed(int(np.random.SeedSequence([args.seed, rank, step]).generate_state(1)[0]))
        batch = torch.stack([crops[int(i)] for i in torch.randint(len(crops), (args.batch,))])
        with torch.autocast(device.type, torch.bfloat16, enabled=args.bfloat16):
            loss = shared(batch.to(device))
        model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(weights, 0.1, error_if_nonfinite=True)
        rate = args.lr * min(1, (step + 1) / WARM_UP_STEPS, (1 - step / args.steps) / DECAY_SHARE)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
        if rank == 0 and ((step + 1) % args.validate_every == 0 or step + 1 == args.steps):
            score = validate(objective, held_aside, device)
            model.save(args.output / "weights.safetensors")
            checkpoint.save(saved, model, optimizers, step + 1, recipe)
            bar.write(f"step {step + 1}: held-aside {objective.measure}: {score:.4f}")


def main(argv: Sequence[str] | None = None) -> None:
    args = parse(argv)
    device = torch.device(args.device)
    if "WORLD_SIZE" in os.environ:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
            torch.cuda.set_device(device)
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        train(args, device, int(os.environ.get("RANK", 0)))
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


if __name__ == "__main__":
    main()
