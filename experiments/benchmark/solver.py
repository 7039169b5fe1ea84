"""The solver, the layer and the network with nothing to tune, against what torch can do."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.flop_counter import FlopCounterMode

import dms_torch as dms
from dms_torch.solver.iteration import ETA, GAMMA
from dms_torch.solver.loop import Stopping, run_plain
from experiments.benchmark.setting import DEVICES, SIGMA, Setting, balls
from experiments.measures import add_noise
from experiments.tables import Row, show
from experiments.timing import measure, on_threads

BETA, LAM = 1.15, 0.0045


def fixed(
    noisy: Tensor, count: int, solver: type = dms.SLPAM, **options: Any
) -> Callable[[], Tensor]:
    module = solver(BETA, LAM, tol=0, max_iter=count, **options)
    return lambda: module(noisy).image


def _step_for_the_compiler(
    noisy: Tensor, image: Tensor, down: Tensor, right: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The iteration with constant weights, and the directions apart, so that nothing is stacked."""
    flux_down = pad((1 - down).square() * image.diff(dim=-2), (0, 0, 1, 1))
    flux_right = pad((1 - right).square() * image.diff(dim=-1), (1, 1))
    inflow = flux_down.diff(dim=-2) + flux_right.diff(dim=-1)
    image = image + (noisy - image + BETA / 2 * inflow) * (1 / (2 * GAMMA * BETA + 1))

    def closed(edges: Tensor, jump: Tensor) -> Tensor:
        jump_sq = jump.square() / 4
        return ((jump_sq + ETA * edges - LAM / (2 * BETA)) / (jump_sq + ETA)).relu()

    return image, closed(down, image.diff(dim=-2)), closed(right, image.diff(dim=-1))


def _iterate(step: Callable[..., Any], noisy: Tensor, count: int) -> Tensor:
    state = noisy.clone(), torch.ones_like(noisy[..., 1:, :]), torch.ones_like(noisy[..., 1:])
    for _ in range(count):
        state = step(noisy, *state)
    return state[0]


def kernels(setting: Setting) -> None:
    count, clean = setting.pick(100, 3), setting.clean
    step = torch.compile(_step_for_the_compiler, disable=setting.quick)
    for device in DEVICES:
        noisy = add_noise(clean, SIGMA, seed=0).to(device)
        measured = (add_noise(0 * clean[0, 0], 1, seed=1) > 0).to(device)
        calls: dict[str, Callable[[], Tensor]] = {
            "kernel": fixed(noisy, count),
            "kernel, both Jacobians": fixed(noisy, count, dms.DifferentiatedSLPAM),
            "kernel, half the pixels masked": fixed(noisy, count, mask=measured),
            "kernel, float64": fixed(noisy.double(), count),
            "kernel, as colour images": fixed(noisy.view(2, -1, *noisy.shape[2:]), count),
            "a step written for torch.compile": partial(_iterate, step, noisy, count),
            "plain torch": fixed(noisy, count, backend="torch"),
        }
        rows = setting.compare(calls, clean.to(device))
        show(f"{count} iterations on a batch of shape {tuple(clean.shape)}, {device}", rows)
        source, target = torch.ones(2, setting.pick(2**26, 2**10), device=device)
        copying = measure(partial(target.copy_, source), budget=setting.budget / 2)[0]
        bandwidth = 2 * source.nbytes / copying.seconds
        # One iteration reads z, u and two edges, and writes u and two edges.
        limit = 1e3 * count * 7 * noisy[0].nbytes / bandwidth
        print(f"\nCopying moves {bandwidth / 1e9:.1f} GB/s, so a kernel that went to memory at")
        print(f"every iteration would need {limit:.1f} ms an image.")


def volume_kernel(setting: Setting) -> None:
    (small, large), count = setting.pick((128, 512), (8, 16)), setting.pick(20, 2)
    volumes = {side: add_noise(balls(side), SIGMA, seed=0) for side in (small, large)}

    def solve(side: int, **options: Any) -> Callable[[], Tensor]:
        return fixed(volumes[side], count, spacing=(2, 1, 1), **options)

    calls = {
        ("kernel", small): solve(small),
        ("kernel", large): solve(large),
        ("kernel, one thread", small): on_threads(1, solve(small)),
        ("kernel, both Jacobians", small): solve(small, solver=dms.DifferentiatedSLPAM),
        ("plain torch", small): solve(small, backend="torch"),
    }
    rows: list[Row] = []
    results = measure(*calls.values(), budget=2 * setting.budget)
    for (name, side), result in zip(calls, results, strict=True):
        each = result.seconds / side**3
        row: Row = {"method": name, "side": side, "ns a voxel an iteration": 1e9 * each / count}
        row["ratio"] = each / (results[0].seconds / small**3)
        rows.append({**row, "peak bytes a voxel": result.peak_bytes / side**3})
    show(f"{count} iterations on a cube", rows)


def layer(setting: Setting) -> None:
    for device in DEVICES:
        noisy = add_noise(setting.clean[:2], SIGMA, seed=0).to(device)
        rows: dict[str, Row] = {}
        for count in setting.pick((20, 100), (2,)):
            routes = _routes(noisy, count)
            results = measure(*routes.values(), budget=setting.budget / 2, device=device)
            for name, result in zip(routes, results, strict=True):
                rows.setdefault(name, {"gradients": name}).update({
                    f"ms at {count}": 1e3 * result.seconds,
                    f"speed-up at {count}": results[-1].seconds / result.seconds,
                    f"MB at {count}": round(result.peak_bytes / 1e6, 1),
                })  # fmt: skip
        title = f"DMSLayer, forward and backward on shape {tuple(noisy.shape)}, by iterations"
        show(f"{title}, {device}", list(rows.values()))


def _routes(noisy: Tensor, count: int) -> dict[str, Callable[[], object]]:
    module = dms.DMSLayer(BETA, LAM, iterations=count).to(noisy.device)
    maps = [torch.full_like(noisy, value) for value in (BETA, LAM)]
    leaves = [x.requires_grad_() for x in (noisy.clone(), *maps)]

    def plain() -> Tensor:
        problem = module.options.problem(leaves[0], leaves[1], leaves[2])
        return run_plain(problem, Stopping(0, count), False).state.image

    forwards = {
        "to one β and λ": lambda: module(noisy).image,
        "also to the input": lambda: module(leaves[0]).image,
        "to the input and to maps": lambda: module(*leaves).image,
        "the same by plain autograd": plain,
    }
    return {name: partial(_there_and_back, forward) for name, forward in forwards.items()}


def _there_and_back(forward: Callable[[], Tensor]) -> None:
    forward().square().sum().backward()


def network(setting: Setting) -> None:
    module, noisy = dms.UnrolledDMS.pretrained(), add_noise(setting.clean[:1], SIGMA, seed=0)
    # With gradients it runs in plain torch, whose operations can be counted.
    with FlopCounterMode(display=False) as counter:
        module.restore(noisy[..., :32, :32].clone().requires_grad_(), SIGMA)
    side = setting.pick(2048, 64)
    matrix, operations = torch.rand(side, side), counter.get_total_flops() / 32**2 * noisy.numel()
    with torch.no_grad():
        calls = partial(torch.mm, matrix, matrix), partial(module.restore, noisy, SIGMA)
        product, ours = measure(*calls, budget=setting.budget)
    rates = {
        "a large matrix product": 2 * side**3 / product.seconds,
        "the network": operations / ours.seconds,
    }
    rows: list[Row] = [
        {"what": name, "GFLOP/s": rate / 1e9, "share": rate / max(rates.values())}
        for name, rate in rates.items()
    ]
    show(f"Arithmetic, at {operations / noisy.numel() / 2:.0f} multiply-adds a pixel", rows)
