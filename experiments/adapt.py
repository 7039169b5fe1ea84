"""Does the SURE loss, which sees only noisy images, lower the true error on images unlike BSD?

The network adapts to noisy tiles of the left half of each picture. It is scored on the right half.
"""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch

import dms_torch as dms
from experiments import tables, train
from experiments.measures import add_noise, psnr
from experiments.network import bundled

SIGMA, TILE = 25 / 255, 128
PICTURES = ("brick", "gravel", "immunohistochemistry")


def adapted(noisy: torch.Tensor, steps: int) -> dms.UnrolledDMS:
    with tempfile.TemporaryDirectory() as scratch:
        data, output = Path(scratch, "noisy"), Path(scratch, "run")
        data.mkdir()
        tiles = noisy[0].unfold(0, TILE, TILE).unfold(1, TILE, TILE).flatten(0, 1)
        dms.write_image(data / "tiles.tif", tiles[:, None])
        options = f"--loss sure --init pretrained --steps {steps} --batch 4 --sigma {SIGMA}"
        train.main(["--data", str(data), "-o", str(output), *options.split()])
        return dms.UnrolledDMS.load(output / "weights.safetensors")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.adapt", description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args(argv)
    rows = []
    for name in PICTURES:
        clean = bundled(name)
        (left, right), truth = add_noise(clean, SIGMA, seed=0).chunk(2, -1), clean.chunk(2, -1)[1]
        networks = {"shipped": dms.UnrolledDMS.pretrained(), "adapted": adapted(left, args.steps)}
        with torch.no_grad():
            scores = {
                k: psnr(x.restore(right[None], SIGMA), truth[None]) for k, x in networks.items()
            }
        rows.append({"picture": name, **scores})
    tables.show("PSNR in dB on the half that was not seen", rows)


if __name__ == "__main__":
    main()
