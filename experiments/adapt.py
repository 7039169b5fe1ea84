"""Does adapting, which sees only noisy images, lower the true error?

``white`` trains with the SURE loss on the left half of pictures unlike BSD, and scores the right.
The others do what ``dms-torch adapt`` does, on three noisy pictures, and score those and two more.
``streaks`` and ``ringing`` are unlike any noise of the simulator's; ``familiar`` is one of its own.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import dms_torch as dms
from dms_torch.learning.training.adaptation import adapt
from dms_torch.learning.training.tiling import sample_tiles
from dms_torch.noise.simulation import Microscope, simulate_noise
from experiments import tables, train
from experiments.measures import add_noise, psnr
from experiments.network import bundled

SIGMA, TILE = 25 / 255, 128
PICTURES = ("brick", "gravel", "immunohistochemistry")
SEEN, UNSEEN = ("cell", "immunohistochemistry", "moon"), ("coins", "camera")


def _filtered(clean: Tensor, *blurs: tuple[float, float]) -> Tensor:
    """White noise under the first blur, less the same under any second, at unit variance."""
    white = torch.randn_like(clean).numpy()
    first, *second = (gaussian_filter(white, (0, 0, *blur)) for blur in blurs)
    noise = torch.from_numpy(first - sum(second))
    return noise / noise.std()


NOISES: dict[str, Callable[[Tensor], Tensor]] = {
    "streaks": lambda x: x + 0.1 * (x + 0.05).sqrt() * _filtered(x, (0, 2.0)),
    "ringing": lambda x: x + 0.06 * _filtered(x, (0.8, 0.8), (1.3, 1.3)),
    "familiar": lambda x: simulate_noise(x, Microscope(40, excess=0.5)).noisy,
}


def under_white_noise(scratch: Path, steps: int, quick: bool) -> Iterator[tables.Row]:
    for name in PICTURES[: 1 if quick else None]:
        clean, data, output = bundled(name), scratch / name, scratch / f"{name} run"
        (left, right), truth = add_noise(clean, SIGMA, seed=0).chunk(2, -1), clean.chunk(2, -1)[1]
        data.mkdir()
        tiles = left[0].unfold(0, TILE, TILE).unfold(1, TILE, TILE).flatten(0, 1)
        dms.write_image(data / "tiles.tif", tiles[:, None])
        options = f"--loss sure --init pretrained --steps {steps} --batch 4 --sigma {SIGMA}"
        train.main(["--data", str(data), "-o", str(output), *options.split()])
        networks = (
            dms.UnrolledDMS.pretrained(),
            dms.UnrolledDMS.load(output / "weights.safetensors"),
        )
        with torch.no_grad():
            shipped, adapted = (psnr(x.restore(right[None], SIGMA), truth[None]) for x in networks)
        yield {"noise": f"white, on {name}", "shipped": shipped, "adapted": adapted, "steps": steps}


def under_real_noise(kind: str, scratch: Path, steps: int, quick: bool) -> Iterator[tables.Row]:
    torch.manual_seed(0)
    side = 2 * TILE if quick else None
    seen, unseen = ([bundled(x)[None, :, :side, :side] for x in names] for names in (SEEN, UNSEEN))
    files = [scratch / f"{kind} {name}.tif" for name in SEEN]
    own = [(NOISES[kind](clean), clean) for clean in seen]
    for file, (noisy, _) in zip(files, own, strict=True):
        dms.write_image(file, noisy)
    result = adapt(sample_tiles(files), steps=steps)
    result.network.save(weights := scratch / f"{kind}.safetensors")
    others = [(NOISES[kind](clean), clean) for clean in unseen]
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "noisy": torch.clone,
        "shipped": lambda x: dms.denoise(x, model="unrolled").image,
        "adapted": lambda x: dms.denoise(x, model="unrolled", weights=weights).image,
    }
    for name, pairs in ("its own files", own), ("other scenes", others):
        with torch.no_grad():
            scores = {
                k: torch.cat([psnr(f(x), y) for x, y in pairs]).mean() for k, f in methods.items()
            }
        row = {"noise": f"{kind}, on {name}", **scores}
        yield row | {"steps": result.steps, "kept": str(not result.gain)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.adapt", description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="the most for each adaptation")
    parser.add_argument("--only", choices=["white", *NOISES], action="append")
    parser.add_argument("--quick", action="store_true", help="two steps, on small pictures")
    args = parser.parse_args(argv)
    steps = 2 if args.quick else args.steps
    rows: list[tables.Row] = []
    with tempfile.TemporaryDirectory() as scratch:
        for kind in args.only or ["white", *NOISES]:
            if kind == "white":
                rows += under_white_noise(Path(scratch), steps, args.quick)
            else:
                rows += under_real_noise(kind, Path(scratch), steps, args.quick)
    tables.show("PSNR in dB", rows)


if __name__ == "__main__":
    main()
