"""The training loop behind ``dms-torch train``."""

from __future__ import annotations

import argparse
from statistics import fmean

import numpy as np
import torch
from torch import distributed, nn
from tqdm import tqdm

from dms_torch.learning.training import checkpoint, data, objectives
from dms_torch.learning.training.randomness import seeded
from dms_torch.learning.training.soap import Soap
from dms_torch.learning.unrolled import UnrolledDMS

WARM_UP_STEPS = 50
DECAY_SHARE = 0.8
"""The learning rate falls linearly to zero over this last part of the run."""


def build_network(args: argparse.Namespace) -> UnrolledDMS:
    operator = args.operator or ("multiscale" if args.loss == "real" else "learned")
    if not args.init:
        sizes = {"filters": args.filters, "width": args.width}
        return UnrolledDMS(args.channels, args.stages, operator=operator, **sizes)
    if shipped := {"pretrained": "white", "real-noise": "real"}.get(args.init):
        start = UnrolledDMS.pretrained(args.channels, noise=shipped)
    else:
        start = UnrolledDMS.load(args.init)
    if (start.settings["operator"], operator) != ("learned", "multiscale"):
        return start
    grown = UnrolledDMS(**{**start.settings, "operator": operator})
    grown.load_state_dict(start.state_dict(), strict=False)
    return grown


def build_objective(args: argparse.Namespace) -> objectives.Objective:
    model = build_network(args)
    if args.loss != "boundaries" and model.takes_scale != (args.loss == "real"):
        raise ValueError(
            f"--loss {args.loss} cannot train the {model.settings['operator']} operator. "
            "--loss real goes with --operator multiscale; for noisy images, see dms-torch adapt."
        )
    if args.loss == "sure":
        return objectives.Sure(model, args.sigma)
    kinds = {"supervised": objectives.Supervised, "real": objectives.RealNoise}
    return kinds.get(args.loss, objectives.Boundaries)(model)


def build_optimizers(weights: list[nn.Parameter], lr: float) -> list[torch.optim.Optimizer]:
    matrices, others = [x for x in weights if x.ndim > 1], [x for x in weights if x.ndim <= 1]
    return [torch.optim.Adam(others, lr), *([Soap(matrices, lr)] if matrices else [])]


def take_step(
    loss: torch.Tensor,
    weights: list[nn.Parameter],
    optimizers: list[torch.optim.Optimizer],
    rate: float,
) -> None:
    loss.backward()
    nn.utils.clip_grad_norm_(weights, 0.1, error_if_nonfinite=True)
    for optimizer in optimizers:
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()


def validate(
    objective: objectives.Objective, images: list[torch.Tensor], device: torch.device
) -> float:
    with torch.no_grad(), seeded(1, device):
        return fmean(objective.score(image[None].to(device)) for image in images)


def train(args: argparse.Namespace, device: torch.device, rank: int) -> None:
    with seeded(args.seed, device):
        objective = build_objective(args).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    model, weights = objective.model, list(objective.trained())
    splits = objective.load(args.data)
    images, held_aside = ([objective.prepare(image) for image in split] for split in splits)
    if (side := min(min(image.shape[1:]) for image in images)) < args.crop:
        raise ValueError(
            f"An image in {args.data} has a side of {side}. Pass --crop {side} or less."
        )
    crops = data.Images(images, objective.augmentation(args.crop))

    args.lr = args.lr or (2e-4 if args.init and args.loss != "boundaries" else 4e-3)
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
        seed = int(np.random.SeedSequence([args.seed, rank, step]).generate_state(1)[0])
        with seeded(seed, device):
            batch = torch.stack([crops[int(i)] for i in torch.randint(len(crops), (args.batch,))])
            with torch.autocast(device.type, torch.bfloat16, enabled=args.bfloat16):
                loss = shared(batch.to(device))
        rate = args.lr * min(1, (step + 1) / WARM_UP_STEPS, (1 - step / args.steps) / DECAY_SHARE)
        take_step(loss, weights, optimizers, rate)
        if rank == 0 and ((step + 1) % args.validate_every == 0 or step + 1 == args.steps):
            score = validate(objective, held_aside, device)
            model.save(args.output / "weights.safetensors")
            checkpoint.save(saved, model, optimizers, step + 1, recipe)
            bar.write(f"step {step + 1}: held-aside {objective.measure}: {score:.4f}")
