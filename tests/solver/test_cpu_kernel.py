import random
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.solver.kernels import cpu, simd
from tests.scenes import noisy_scene

_random = random.Random(0)
SHAPES = [(1, 1, 1, 1), (2, 1, 1, 37), (2, 3, 29, 1), (1, 2, 2, 16), (1, 1, 9, 32)] + [
    tuple(_random.randint(1, most) for most in (3, 5, 30, 50)) for _ in range(8)
]


def both(solver, noisy, **options):
    return [solver(2.5, 0.012, backend=name, **options)(noisy) for name in ("numba", "torch")]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("solver", [dms.SLPAM, dms.DifferentiatedSLPAM])
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 19, "shared_edges": False}])
def test_it_equals_plain_torch(shape, solver, options):
    assert_close(*both(solver, noisy_scene(*shape), **options), atol=1e-8, rtol=1e-8)


def test_it_equals_plain_torch_in_float32():
    noisy = noisy_scene(2, 3, 21, 35).float()
    assert_close(*both(dms.DifferentiatedSLPAM, noisy, tol=0, max_iter=6), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("solver", [dms.SLPAM, dms.DifferentiatedSLPAM])
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 31}, {"shared_edges": False}])
def test_bands_equal_the_whole_image(monkeypatch, solver, options):
    noisy, solve = noisy_scene(2, 2, 131, 21).float(), solver([0.7, 3], 0.012, **options)
    whole = solve(noisy)
    monkeypatch.setattr(cpu, "WHOLE_PIXELS", 0)
    monkeypatch.setattr(cpu, "BAND_ROWS", 20)
    assert_close(solve(noisy), whole, atol=0, rtol=1e-12)


def test_the_thread_count_changes_nothing():
    noisy, before, results = noisy_scene(1, 1, 600, 400).float(), torch.get_num_threads(), []
    noisy = noisy + 0.05 * torch.randint(4, (600, 400))
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            out = dms.denoise(noisy)
            results.append((out.image, out.edges, out.sigma, out.beta, out.lam, out.risk))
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


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def increment(x):
        return x + 1

    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(increment)
    assert simd.kernel(increment)(1) == 2


def test_denormals_work_again_after_a_call():
    dms.SLPAM(1, 0.01)(noisy_scene())
    assert torch.tensor(1e-37) / 1000 > 0
