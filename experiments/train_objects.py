"""Train the network behind ``segment``, on generated scenes and on labelled images.

    python -m experiments.train_objects --data DATA --output runs/objects

Of ``DATA/labelled`` it reads the ``dev_`` images of Nuclei, Bubbles and Grains, but for every
fifth, which is held aside to choose settings. Without ``--data`` it takes generated scenes alone.
Each scene gets noise and goes through one of the two denoisers, as the images of users do.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from skimage.segmentation import find_boundaries
from torch import Tensor
from torch.nn import functional
from tqdm import trange

import dms_torch as dms
from dms_torch.datasets import KINDS
from dms_torch.datasets.labelled import read_labelled
from dms_torch.datasets.layouts import log_uniform
from dms_torch.datasets.scenes import Scene, depths, random_scene
from dms_torch.learning.training.soap import Soap
from dms_torch.segmentation.levels import Levels
from dms_torch.segmentation.network import ObjectNetwork

SIDE = 128
BATCHES = ((96, 10), (96, 10), (128, 6))
"""The side of the crops and their number, in turn. Small crops alone would teach their padding."""
REAL = {"Nuclei": ("objects", 0.22), "Bubbles": ("objects", 0.06), "Grains": ("grains", 0.08)}
"""Each set's kind, and its share of the examples."""
POOL, WARM_UP_STEPS = 4000, 40


def read_training_sets(data: Path | None) -> dict[str, list[Scene]]:
    sets = {}
    for name, (kind, _) in REAL.items() if data else ():
        paths = sorted(Path(data or "", "labelled", name, "images").glob("dev_*.png"))
        sets[name] = [read_labelled(path, kind) for k, path in enumerate(paths) if k % 5 != 4]
    return sets


def random_diameter(rng: Generator) -> float:
    """Mostly the sizes that ``segment`` rescales to. The others teach it to tell the size."""
    return log_uniform(rng, *((10, 42) if rng.random() < 0.78 else (4, 110)))


def random_view(rng: Generator, scene: Scene) -> Scene:
    """A turned and rescaled crop around an object, with a contrast of about 1."""
    areas = np.bincount(scene.labels[scene.labels > 0])
    diameter = 2 * np.sqrt(np.median(areas[areas > 0]) / np.pi)
    zoom = np.clip(random_diameter(rng) / diameter, 0.4, 2.2) ** rng.choice([0.4, 1])
    zoom = max(zoom, 0.9 * SIDE / min(scene.labels.shape))
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.6 else 0
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = matrix * np.exp(rng.normal(0, 0.08, 2)) / zoom
    occupied, half = np.argwhere(scene.labels[::4, ::4] > 0), SIDE / 2 / zoom
    centre = 4 * occupied[rng.integers(len(occupied))] + rng.uniform(-half, half, 2)
    centre = np.clip(centre, half, np.array(scene.labels.shape) - half)
    view = {"offset": centre - matrix @ [SIDE / 2, SIDE / 2], "output_shape": (SIDE, SIDE)}
    labels = ndimage.affine_transform(scene.labels, matrix, order=0, mode="mirror", **view)
    image = np.stack(
        [ndimage.affine_transform(x, matrix, order=1, mode="mirror", **view) for x in scene.image]
    )
    image = (image - image.min()) / max(np.quantile(image, 0.99) - image.min(), 8)
    image = rng.permutation(image) ** log_uniform(rng, 0.7, 1.4)
    if len(image) == 3 and rng.random() < 0.15:
        image = image[:1]
    return Scene(image * (-1 if rng.random() < 0.15 else 1), labels, scene.kind)


def as_denoised(rng: Generator, clean: np.ndarray) -> Tensor:
    """What the network would be given of this scene, had it been recorded with noise."""
    image = torch.from_numpy(clean).float()
    if rng.random() < 0.1:  # small objects are enlarged after denoising
        image = functional.interpolate(
            image[None], int(SIDE * rng.uniform(0.55, 0.8)), mode="area"
        )[0]
    route = rng.choice(["as it is", "dms", "unrolled"], p=[0.3, 0.38, 0.32])
    sigma = log_uniform(rng, *((0.004, 0.25) if route == "as it is" else (0.03, 0.7)))
    noise = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.15:  # the denoisers leave more of correlated noise
        noise = 1.3 * ndimage.gaussian_filter(noise, (0, 0.55, 0.55))
    image = image + sigma * torch.from_numpy(noise)
    if route != "as it is":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            image = dms.denoise(image, sigma * rng.uniform(0.9, 1.1), model=str(route)).image
    image = functional.interpolate(image[None], SIDE, mode="bilinear")[0]
    return Levels.of(image, sigma if rng.random() < 0.75 else 0)(image)


def example(rng: Generator, sets: dict[str, list[Scene]]) -> tuple[Tensor, int]:
    """Three planes of input and five of targets, and the index of the kind."""
    shares = [REAL[name][1] for name in sets]
    source = [*sets.values(), None][rng.choice(len(sets) + 1, p=[*shares, 1 - sum(shares)])]
    if source:
        scene = random_view(rng, source[rng.integers(len(source))])
    else:
        scene = random_scene(rng, SIDE, random_diameter(rng))
    labels, (distance, radius) = scene.labels, depths(scene.labels)
    inside, border = labels > 0, find_boundaries(labels)
    # A small object counts as much as a large one, and a missed contact loses two.
    weight = np.where(inside, np.clip(8 / radius, 0.6, 2), 0.6)
    if scene.kind == "objects":
        weight = weight * (1 + 2 * (border & ndimage.binary_erosion(inside)))
    weight = ndimage.uniform_filter(ndimage.maximum_filter(weight, 3), 3)
    weight *= ndimage.minimum_filter(labels, 3) >= 0
    targets = np.stack([inside, border, inside * distance / radius, np.log2(2 * radius), weight])
    planes = torch.cat([as_denoised(rng, scene.image), torch.from_numpy(targets).float()])
    return planes.half(), KINDS.index(scene.kind)


def augmented(rng: Generator, planes: Tensor, side: int) -> Tensor:
    top, left = rng.integers(SIDE - side + 1, size=2)
    planes = planes[:, top : top + side, left : left + side].float()
    planes = planes.flip([axis for axis in (1, 2) if rng.random() < 0.5])
    gains = log_uniform(rng, 0.65, 1.3) * np.array([1, *rng.choice([-1, 1], 2)])
    planes[:3] *= torch.from_numpy(gains).float()[:, None, None]
    planes[0] += rng.normal(0, 0.05)
    return planes.mT if rng.random() < 0.5 else planes


def loss_of(network: ObjectNetwork, planes: Tensor, kinds: Tensor, hinted: Tensor) -> Tensor:
    maps, traits = network(planes[:, :3], (kinds + 1) * hinted)
    targets, weight = planes[:, 3:6], planes[:, 7:]
    errors = functional.binary_cross_entropy_with_logits(maps, targets, weight, reduction="none")
    found, true = maps[:, 1].sigmoid() * weight[:, 0], targets[:, 1] * weight[:, 0]
    overlap = 2 * (found * targets[:, 1]).sum((1, 2)) + 20
    dice = 1 - overlap / ((found + true).sum((1, 2)) + 20)
    inside, thickness = planes[:, 3, 2::4, 2::4], planes[:, 6, 2::4, 2::4]
    size = functional.smooth_l1_loss(traits[:, 0] + 4, thickness, reduction="none", beta=0.3)
    kind = functional.cross_entropy(
        traits[:, 1:], kinds[:, None, None].expand_as(inside), reduction="none"
    )
    described = ((size + 0.3 * kind) * inside).sum((1, 2)) / (inside.sum((1, 2)) + 50)
    return (
        errors.mean((0, 2, 3)) @ errors.new_tensor([1, 1.5, 2])
        + (0.5 * dice + 0.15 * described).mean()
    )


def train(args: argparse.Namespace) -> None:
    torch.manual_seed(args.seed)
    rng, sets = np.random.default_rng(args.seed), read_training_sets(args.data)
    network = ObjectNetwork.load(args.init) if args.init else ObjectNetwork()
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    weights = list(network.parameters())
    optimizers = [
        Soap([x for x in weights if x.ndim > 1], args.lr),
        torch.optim.Adam([x for x in weights if x.ndim == 1], args.lr),
    ]
    args.output.mkdir(parents=True, exist_ok=True)
    kept, losses = args.output / "examples.pt", []  # for a later stage, since they are costly
    pool = torch.load(kept, weights_only=True) if kept.exists() else []
    pool += [example(rng, sets) for _ in range(min(args.steps, 150) - len(pool))]
    bar = trange(args.steps, disable=None)
    for step in bar:
        if rng.random() < args.fresh:
            pool = [*pool[-POOL:], example(rng, sets)]
        side, count = BATCHES[step % len(BATCHES)]
        chosen = [pool[k] for k in rng.integers(len(pool), size=count)]
        planes = torch.stack([augmented(rng, x, side) for x, _ in chosen])
        loss = loss_of(
            network, planes, torch.tensor([k for _, k in chosen]), torch.rand(count) < 0.25
        )
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0, error_if_nonfinite=True)
        left = args.final + (1 - args.final) * (1 - step / args.steps)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = args.lr * min((step + 1) / WARM_UP_STEPS, left)
            optimizer.step()
            optimizer.zero_grad()
        losses.append(loss.item())
        if (step + 1) % 100 == 0 or step + 1 == args.steps:
            network.save(args.output / "objects.safetensors")
            bar.write(f"step {step + 1}: loss {np.mean(losses[-100:]):.4f}")
    torch.save(pool, kept)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds labelled/")
    parser.add_argument("--output", type=Path, default=Path("runs/objects"))
    parser.add_argument("--init", type=Path, help="weights to start from")
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("--lr", type=float, default=2.5e-3)
    parser.add_argument(
        "--final", type=float, default=0.0, help="the last rate, as a share of --lr"
    )
    parser.add_argument(
        "--fresh", type=float, default=0.8, help="new scenes for each step, up to 1"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a few steps, to check the script")
    args = parser.parse_args(arguments)
    args.steps = 3 if args.quick else args.steps
    train(args)


if __name__ == "__main__":
    main()
