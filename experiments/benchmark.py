"""Time, PSNR and peak memory of this project and its peers, on the same inputs and threads."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import pywt.data
import torch
from torch import Tensor

import dms_torch as dms
from dms_torch.cli.overlay import to_bytes
from dms_torch.solver import iteration
from dms_torch.solver.modules import SolverOptions
from experiments import peers
from experiments.measures import add_noise, psnr
from experiments.tables import Row, show
from experiments.timing import peak_bytes, seconds

SIGMA, BETA, LAM, ITERATIONS = 0.05, 1.15, 0.0045, 100
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def _photographs(data: Path | None) -> Tensor:
    """Six clean 321×481 images: every twelfth of BSD68, or else crops of PyWavelets' own."""
    if data:
        dataset = dms.BSD(data, "bsd68")
        images = [dataset[index][0] for index in range(0, 68, 12)]
        return torch.stack([x if x.shape[1] < x.shape[2] else x.mT for x in images])
    whole = [torch.from_numpy(getattr(pywt.data, x)() / 255) for x in ("camera", "ascent", "aero")]
    return torch.stack([x[None, top : top + 321, :481] for x in whole for top in (0, 191)]).float()


def _fixed(noisy: Tensor, solver: type = dms.SLPAM, backend: str = "auto") -> Callable[[], Tensor]:
    module = solver(BETA, LAM, tol=0, max_iter=ITERATIONS, backend=backend)
    return lambda: module(noisy).image


def _plain(noisy: Tensor, step: Callable[..., iteration.State], count: int = ITERATIONS) -> Tensor:
    problem = SolverOptions().problem(noisy, torch.tensor(BETA), torch.tensor(LAM))
    state = iteration.start(problem)
    for _ in range(count):
        state = step(problem, state)
    return state.image


def _compare(calls: dict[str, Callable[[], Tensor]], clean: Tensor) -> list[Row]:
    rows: list[Row] = []
    for (name, call), taken in zip(calls.items(), seconds(*calls.values()), strict=True):
        images: list[Tensor] = []
        peak = peak_bytes(lambda: images.append(call()), clean.device.type)  # noqa: B023
        row: Row = {"method": name, "ms an image": 1e3 * taken / len(clean)}
        row["ratio"] = row["ms an image"] / (rows[0] if rows else row)["ms an image"]
        score = psnr(images[0].reshape(clean.shape), clean).mean()
        rows.append({**row, "PSNR": score, "peak MB": round(peak / 1e6, 1)})
    return rows


def kernels(clean: Tensor) -> None:
    for device in DEVICES:
        noisy = add_noise(clean, SIGMA, seed=0).to(device)
        calls: dict[str, Callable[[], Tensor]] = {
            "kernel": _fixed(noisy),
            "kernel, both Jacobians": _fixed(noisy, dms.DifferentiatedSLPAM),
            "kernel, float64": _fixed(noisy.double()),
            "kernel, as two colour images": _fixed(noisy.view(2, 3, *noisy.shape[2:])),
            "torch.compile": partial(_plain, noisy, torch.compile(iteration.step)),
            "plain torch": _fixed(noisy, backend="torch"),
        }
        rows = _compare(calls, clean.to(device))
        show(f"{ITERATIONS} iterations on six 321×481 images, {device}", rows)
        source, target = torch.ones(2, 2**26, device=device)
        bandwidth = 2 * source.nbytes / seconds(partial(target.copy_, source), budget=2)[0]
        # One iteration reads z, u and two edges, and writes u and two edges.
        limit = 1e3 * ITERATIONS * 7 * noisy[0].nbytes / bandwidth
        print(f"\nCopying moves {bandwidth / 1e9:.1f} GB/s, so a kernel that went to memory at")
        print(f"every iteration would need {limit:.1f} ms an image.")


def denoisers(clean: Tensor) -> None:
    noisy = add_noise(clean, SIGMA, seed=0)
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "denoise": lambda x: dms.denoise(x).image,
        'denoise, model="unrolled"': lambda x: dms.denoise(x, model="unrolled").image,
        "self-tuned total variation": peers.self_tuned_tv,
        "non-local means, given σ": partial(peers.non_local_means, sigma=SIGMA),
    }
    if peers.HAS_BM3D:
        methods["bm3d, given σ"] = partial(peers.bm3d, sigma=SIGMA)

    def one_by_one(method: Callable[[Tensor], Tensor]) -> Tensor:
        return torch.cat([method(image) for image in noisy.split(1)])

    calls = {name: partial(one_by_one, method) for name, method in methods.items()}
    show(f"Whole jobs at σ = {SIGMA}, one image at a time, cpu", _compare({**calls}, clean))
    if "cuda" in DEVICES:
        ours = {name: partial(methods[name], noisy.cuda()) for name in list(methods)[:2]}
        show("Whole jobs as one batch, cuda", _compare({**ours}, clean.cuda()))


def scaling(_: Tensor) -> None:
    tile, threads = torch.from_numpy(pywt.data.camera() / 255).float(), torch.get_num_threads()
    images = {x: add_noise(tile.repeat(1, 1, x // 512, x // 512), SIGMA, 0) for x in (512, 4096)}
    cases = (512, threads), (4096, threads), (4096, 1)

    def on_threads(count: int, call: Callable[[], object]) -> None:
        torch.set_num_threads(count)
        call()

    solves = [partial(on_threads, count, _fixed(images[x])) for x, count in cases]
    blinds = [partial(on_threads, count, partial(dms.denoise, images[x])) for x, count in cases]
    timed = zip(cases, seconds(*solves), seconds(*blinds), blinds, strict=True)
    rows: list[Row] = [
        {
            "side": side,
            "threads": count,
            "solver, ns a pixel an iteration": 1e9 * solving / side**2 / ITERATIONS,
            "denoise, ns a pixel": 1e9 * denoising / side**2,
            "denoise, peak bytes a pixel": peak_bytes(blind) / side**2,
        }
        for (side, count), solving, denoising, blind in timed
    ]
    torch.set_num_threads(threads)
    show("One large image", rows)


def layer(clean: Tensor) -> None:
    noisy, rows = add_noise(clean[:1], SIGMA, seed=0), []
    routes: dict[str, Callable[[int], Tensor]] = {
        "to β and λ": lambda n: dms.DMSLayer(BETA, LAM, iterations=n)(noisy).image,
        "also to the input": lambda n: dms.DMSLayer(BETA, LAM, iterations=n)(leaf).image,
        "plain autograd": lambda n: _plain(leaf, iteration.step, n),
    }
    leaf = noisy.clone().requires_grad_()
    for name, forward in routes.items():
        row: Row = {"gradients": name}
        for count in (20, 200):
            both = partial(lambda f, n: f(n).square().sum().backward(), forward, count)
            row[f"ms at {count}"] = 1e3 * seconds(both, budget=1)[0]
            row[f"MB at {count}"] = round(peak_bytes(both) / 1e6, 1)
        rows.append(row)
    show("DMSLayer, forward and backward on one 321×481 image, by iterations", rows)


def start_up(clean: Tensor) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        dms.write_image(Path(scratch, "a.png"), to_bytes(add_noise(clean[0], SIGMA, 0).numpy()))
        commands = {
            "dms-torch --help": ["-m", "dms_torch", "--help"],
            'python -c "import torch"': ["-c", "import torch"],
            "dms-torch denoise": ["-m", "dms_torch", "denoise", "a.png", "-o", "b.png"],
        }
        run = partial(subprocess.run, cwd=scratch, check=True, capture_output=True)
        times = seconds(*(partial(run, [sys.executable, *x]) for x in commands.values()), budget=15)
    rows: list[Row] = [{"command": x, "seconds": y} for x, y in zip(commands, times, strict=True)]
    show("Start-up, with the kernels cached", rows)


def main(argv: Sequence[str] | None = None) -> None:
    parts = {part.__name__: part for part in (kernels, denoisers, scaling, layer, start_up)}
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--data", type=Path, help="holds BSD68 (default: PyWavelets' photographs)")
    parser.add_argument("--only", choices=parts, action="append")
    args = parser.parse_args(argv)
    try:
        clean = _photographs(args.data)
    except FileNotFoundError as error:
        parser.exit(1, f"error: {error}\n")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    for name in args.only or parts:
        parts[name](clean)


if __name__ == "__main__":
    main()
