"""Every public entry point gives the CPU's result on a GPU: pretend ones, and any that is real."""

from functools import cache

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.cli import main
from dms_torch.pipeline import trials
from tests.pretend_gpu import PretendGPU
from tests.scenes import add_noise, photograph, psnr

pytestmark = pytest.mark.filterwarnings("ignore::dms_torch.NoiseWarning")

CLEAN = torch.cat([photograph(32), dms.ellipses(32).image[None]])
NOISY = add_noise(CLEAN, 0.03)
MEASURED = add_noise(0 * CLEAN[0, 0], 1, seed=1) > -1
SHORT = {"tol": 0, "max_iter": 2, "backend": "torch"}


def gradient(module, noisy, *arguments):
    noisy = noisy.clone().requires_grad_()
    module.to(noisy.device)(noisy, *arguments).image.square().sum().backward()
    return noisy.grad


def seeded(kind, **options):
    with torch.random.fork_rng([]), torch.device("cpu"):
        torch.manual_seed(0)
        return kind(**options)


def stored_plan(noisy):
    dms.fit(noisy[:1], 0.03).save("plan.safetensors")
    return dms.Plan.load("plan.safetensors").to(noisy.device).adjusted(2, 2)(noisy).image


def shaded(noisy, count):
    """As many slightly different frames or channels of the first image."""
    return torch.cat([noisy[0].roll(k, -1) * (1 - k / 50) for k in range(count)])


def objects(noisy):
    found = dms.segment(dms.denoise(noisy[1], 0.03, model="unrolled"), kind="objects", diameter=16)
    assert len(found.outlines()) == len(found.table()["label"])
    return found.labels > 0


JOBS = {
    "SLPAM": lambda x: dms.SLPAM(2, 0.01, max_iter=3, mask=MEASURED, backend="torch")(x).image,
    "DifferentiatedSLPAM": lambda x: dms.DifferentiatedSLPAM(2, 0.01, **SHORT)(x).image_jacobian,
    "DMSLayer": lambda x: gradient(dms.DMSLayer(2.0, 0.01, iterations=2, blur=1.0), x),
    "UnrolledDMS": lambda x: gradient(seeded(dms.UnrolledDMS, stages=1), x, 0.03),
    "Denoiser": lambda x: dms.Denoiser().to(x.device)(x, 0.03),
    "SugarOptimizer": lambda x: dms.SugarOptimizer(max_iter=9).tune(x[:1], 0.03).risk,
    "estimate_sigma": dms.estimate_sigma,
    "estimate_noise": lambda x: x.new_tensor(dms.estimate_noise(shaded(x, 5)).sigma),
    "denoise": lambda x: dms.denoise(x).image,
    "denoise paper": lambda x: dms.denoise(x[:1, :, :12, :12] / 4, 0.002, preset="paper").image,
    "denoise blur": lambda x: dms.denoise(x[0, :, 16:, 16:], 0.002, blur=(0.3, 0.5)).image,
    "denoise within": lambda x: dms.denoise(x[0], 0.03, within=MEASURED).image,
    "denoise volume": lambda x: dms.denoise(shaded(x, 4), 0.03, spacing=(2, 1, 1)).image,
    "denoise movie": lambda x: dms.denoise(shaded(x, 8)[:, :16, :16], axes="TYX").image,
    "denoise network": lambda x: dms.denoise(x[0], model="unrolled").image,
    "denoise network blur": lambda x: dms.denoise(x[0], 0.03, model="unrolled", blur=1.0).image,
    "denoise shot noise": lambda x: (
        dms.denoise(
            100 * x[0], noise=dms.NoiseModel.poisson_gaussian(0.2, 1), model="unrolled"
        ).image
    ),
    "fit Plan": stored_plan,
    "segment": objects,
    "regions": lambda x: dms.regions(dms.SLPAM(2, 0.01, **SHORT)(x)) > 0,
    "prepare_psf": lambda x: torch.as_tensor(
        dms.prepare_psf(x[0, 0] / 50 + 9 * bead().to(x.device))
    ).to(x),
}
DRAWING = {
    "stein_risk": lambda x: dms.stein_risk(x, 2, 0.01, 0.03, **SHORT).sure,
    "grid_search": lambda x: dms.grid_search(x, 0.03, [1, 2], [0.01], **SHORT).risk,
    "simulate_noise Microscope": lambda x: dms.simulate_noise(x, dms.Microscope(), seed=0)[0],
    "simulate_noise Camera": lambda x: dms.simulate_noise(
        x.repeat(1, 3, 1, 1), dms.Camera(), seed=0
    )[0],
    "NoiseModel": lambda x: dms.NoiseModel.poisson_gaussian(0.01, 0.01).sample(x),
}
"""These draw on the device, so only their level is the CPU's."""


def bead():
    line = torch.exp(-((torch.arange(32.0, device="cpu") - 16) ** 2) / 8)
    return line * line[:, None]


@pytest.fixture(scope="module")
def expected():
    return cache(lambda name: (JOBS | DRAWING)[name](NOISY).detach())


@pytest.fixture
def name_and_result(request, expected):
    return request.param, expected(request.param)


@pytest.mark.parametrize("name_and_result", JOBS | DRAWING, indirect=True)
def test_a_gpu_gives_the_result_of_the_cpu(name_and_result, device):
    name, expected = name_and_result
    result = (JOBS | DRAWING)[name](NOISY.to(device))
    assert result.device.type == device.type and result.shape == expected.shape
    result, expected = result.detach().cpu().double(), expected.double()
    if name in DRAWING:
        assert_close(result.mean(), expected.mean(), rtol=0.2, atol=0)
    else:
        assert (result - expected).norm() <= 2e-3 * expected.norm()


def test_the_pretend_gpu_refuses_what_a_real_one_does():
    with PretendGPU("mps") as gpu:
        there = NOISY.to("mps")
        for fault in (
            lambda: there + NOISY,
            lambda: torch.cat([there, NOISY]),
            lambda: NOISY[there > 0],
            lambda: torch.rand(2, device="mps", generator=torch.Generator()),
            there.numpy,
            there.double,
        ):
            with pytest.raises((RuntimeError, TypeError), match=r"device|GPU|NumPy|float64"):
                fault()
        before = gpu.transfers
        assert float(there.sum()) and there[there > 0].tolist() and gpu.transfers == before + 3


def test_the_images_of_a_batch_share_their_waits():
    """Each adds one for its noise, one for its faults and one for its contours."""
    transfers, expected = [], dms.denoise(NOISY[0]).image
    for count in (1, 5):
        with PretendGPU() as gpu:
            result = dms.denoise(NOISY[:1].repeat(count, 1, 1, 1).cuda()).image.cpu()
        transfers.append(gpu.transfers)
        assert psnr(result, CLEAN[0]) == pytest.approx(psnr(expected, CLEAN[0]), abs=0.01)
    assert transfers[0] < 50 and transfers[1] - transfers[0] <= 4 * 3 + 1


def test_the_command_takes_float64_to_any_device(device):
    np.save("a.npy", NOISY[0, 0].double().numpy())
    assert (
        main(["denoise", "a.npy", "-o", "b.npy", "--sigma", "0.03", "--device", str(device)]) == 0
    )
    assert psnr(torch.from_numpy(np.load("b.npy")), CLEAN[0, 0]) > psnr(NOISY[0], CLEAN[0]) + 1


def test_check_device_prints_a_table_and_fails_on_a_wrong_result(monkeypatch, capsys):
    monkeypatch.setattr(trials, "SIDE", 24)
    monkeypatch.setattr(trials, "BATCH", 1)
    monkeypatch.setattr(trials, "ITERATIONS", 2)
    monkeypatch.setattr(trials, "_gradient", lambda x: x * (1 + x.is_cuda))
    with PretendGPU():
        assert main(["check-device", "--device", "cuda"]) == 1
    lines = capsys.readouterr().out.splitlines()
    verdicts = [line.split("|")[-2].strip() for line in lines if "²" in line]
    assert verdicts == ["ok", "FAILED", "ok", "ok", "ok"] and "4 of 5" in lines[-1]


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="a GPU")
def test_check_device_says_when_there_is_none(capsys):
    assert main(["check-device"]) == 1
    assert "no GPU" in capsys.readouterr().err
