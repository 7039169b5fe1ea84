import random
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.solver import backends
from dms_torch.solver.kernels import cpu
from dms_torch.solver.loop import Stopping
from dms_torch.solver.modules import SolverOptions
from tests.scenes import noisy_scene
from tests.solver.cases import FUSED_CASES, case, outputs_and_gradients

_random = random.Random(0)
SHAPES = [(1, 1, 1, 1), (2, 1, 1, 37), (2, 3, 29, 1), (1, 2, 2, 16), (1, 1, 9, 32)] + [
    tuple(_random.randint(1, most) for most in (3, 5, 30, 50)) for _ in range(5)
]


def both(solver, noisy, **options):
    return [solver(2.5, 0.012, backend=name, **options)(noisy) for name in ("numba", "torch")]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("solver", [dms.SLPAM, dms.DifferentiatedSLPAM])
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 19, "shared_edges": False}])
def test_it_equals_plain_torch(shape, solver, options):
    assert_close(*both(solver, noisy_scene(*shape), **options), atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("name", FUSED_CASES)
@pytest.mark.parametrize("stopping", [{}, {"tol": 0, "max_iter": 29}])
def test_it_equals_plain_torch_with_masks_and_on_volumes(name, stopping):
    noisy, options = case(name)
    for solver in (dms.SLPAM, dms.DifferentiatedSLPAM):
        assert_close(*both(solver, noisy, **options, **stopping), atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 5, 9), (14, 1, 3), (12, 3, 1)], ids=str)
def test_thin_volumes(size):
    options = {"spacing": (2, 1, 3), "tol": 0, "max_iter": 5}
    assert_close(*both(dms.SLPAM, torch.rand(1, 2, *size).double(), **options))


def test_it_equals_plain_torch_in_float32():
    noisy = noisy_scene(2, 3, 21, 35).float()
    assert_close(*both(dms.DifferentiatedSLPAM, noisy, tol=0, max_iter=6), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", ["plain", "mask", "volume, mask, own edges"])
def test_maps_and_the_adjoint_equal_plain_torch(name):
    noisy, options = case(name, height=29)
    runs = [outputs_and_gradients(noisy, 13, backend=x, **options) for x in ("numba", "torch")]
    assert_close(*runs, atol=1e-9, rtol=1e-9)


@pytest.mark.skipif("AVX" not in torch.backends.cpu.get_cpu_capability(), reason="needs x86's FMA")
def test_it_rounds_as_the_first_release_did():
    """The paper's search amplifies any difference. The numbers are from commit 045553a."""
    noisy = (torch.arange(2 * 9 * 21).square() % 17 / 64).view(1, 2, 9, 21)
    out = dms.DifferentiatedSLPAM(2.5, 0.012, tol=0, max_iter=9)(noisy)
    parts = out.image, out.edges, out.image_jacobian, out.edges_jacobian
    checksums = [zlib.crc32((x + 0).numpy().tobytes()) for x in parts]
    assert checksums == [487960886, 3944378838, 731770487, 88744565]
    assert out.energy.item() == pytest.approx(1.2509828710462898, rel=1e-13)


def test_it_reads_views_where_they_lie():
    whole, solver = noisy_scene(2, 4, 20, 30), dms.SLPAM(2, 0.01)
    for view in (whole[:, ::2, 3:, 5:20], whole.mT, whole[:1].expand(3, -1, -1, -1)):
        assert_close(solver(view), solver(view.contiguous()), atol=0, rtol=0)


def cut_into_tiles(monkeypatch):
    monkeypatch.setattr(cpu, "WHOLE_PIXELS", 0)
    monkeypatch.setattr(cpu, "TILE", {2: (9, 9), 3: (9, 9, 9)})
    monkeypatch.setattr(cpu, "DEPTH", {2: 5, 3: 3})


@pytest.mark.parametrize("solver", [dms.SLPAM, dms.DifferentiatedSLPAM])
@pytest.mark.parametrize("size", [(37, 41), (19, 22, 21)], ids=str)
@pytest.mark.parametrize("stopping", [{"tol": 0.01}, {"tol": 0, "max_iter": 7}])
def test_tiles_equal_the_whole_image(monkeypatch, solver, size, stopping):
    noisy = 0.3 * torch.rand(2, 2, *size).double()
    options = {"spacing": (2, 1, 1)[: len(size)], "mask": torch.rand(size) > 0.2, **stopping}
    solve = solver([0.7, 3], 0.012, **options)
    whole = solve(noisy)
    cut_into_tiles(monkeypatch)
    tiled = solve(noisy)
    assert_close(tiled.energy, whole.energy, atol=0, rtol=1e-12)
    assert_close(tiled._replace(energy=0), whole._replace(energy=0), atol=0, rtol=0)


@pytest.mark.parametrize("size", [(37, 41), (29, 27, 28)], ids=str)
def test_the_adjoint_in_tiles_equals_the_whole(monkeypatch, size):
    noisy = 0.3 * torch.rand(1, 1, *size).double()
    options = {"spacing": (2, 1, 1)[: len(size)], "mask": torch.rand(size) > 0.2}
    monkeypatch.setattr(cpu, "REVERSE_DEPTH", {2: 3, 3: 2})
    whole = outputs_and_gradients(noisy, 5, **options)
    cut_into_tiles(monkeypatch)
    assert_close(outputs_and_gradients(noisy, 5, **options), whole, atol=1e-12, rtol=1e-12)


@pytest.mark.parametrize("tiles", [False, True])
def test_each_image_takes_its_own_count_even_none(monkeypatch, tiles):
    if tiles:
        cut_into_tiles(monkeypatch)
    problem = SolverOptions().problem(noisy_scene(4), torch.tensor(2.0), torch.tensor(0.01))
    stopping = Stopping(0, 30, torch.tensor([30, 0, 7, 1]))
    assert_close(*(backends.run(problem, stopping, False, x) for x in ("numba", "torch")))


def test_an_image_that_overflows_spoils_no_neighbour():
    noisy = noisy_scene(3, 1, 9, 13).float()
    noisy[1] *= 1e38

    def solve(batch):
        problem = SolverOptions().problem(batch, torch.tensor(2.0), torch.tensor(0.01))
        return backends.run(problem, Stopping(0, 9), False, "numba").state.image

    assert solve(noisy)[1].isnan().any()
    assert torch.equal(solve(noisy)[2:], solve(noisy[2:]))


def test_the_thread_count_changes_nothing():
    noisy, before, results = noisy_scene(1, 1, 600, 400).float(), torch.get_num_threads(), []
    noisy = noisy + 0.05 * torch.randint(4, (600, 400))
    volume, solver = torch.rand(1, 1, 30, 140, 50), dms.SLPAM(1, 0.01, tol=1, spacing=(2, 1, 1))
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            out = dms.denoise(noisy)
            results.append((out.image, out.edges, out.sigma, out.beta, out.lam, out.risk))
            results[-1] += solver(volume)
    finally:
        torch.set_num_threads(before)
    assert_close(*results, atol=0, rtol=0)


def test_two_python_threads_can_call_it_at_once():
    batches, solver = [noisy_scene(4, seed=seed) for seed in range(8)], dms.SLPAM(3, 0.01)
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(solver, batches)), [solver(x) for x in batches], atol=0, rtol=0)


def _denoise_batch(images):
    return dms.denoise(torch.stack(images)).image


@pytest.mark.skipif("fork" not in torch.multiprocessing.get_all_start_methods(), reason="no fork")
def test_a_forked_loader_worker_can_call_it():
    images = list(noisy_scene(4).float())
    expected = _denoise_batch(images)
    options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
    loader = torch.utils.data.DataLoader(images, 2, collate_fn=_denoise_batch, **options)
    assert_close(torch.cat(list(loader)), expected)
