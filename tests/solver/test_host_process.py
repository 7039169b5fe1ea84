"""The kernels work on raw addresses inside the user's process, and must leave it unharmed."""

import gc
import random
import signal
import sys
import threading
import weakref

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dms_torch as dms
from dms_torch.solver.kernels import jit, launch, loading
from dms_torch.solver.kernels.threads import run_all
from tests.scenes import noisy_scene, python

needs_signals = pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs signals")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads(), signal.signal(signal.SIGINT, signal.default_int_handler)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before[0])
    signal.signal(signal.SIGINT, before[1])


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


@needs_signals
def test_ctrl_c_ends_a_kernel_and_waits_for_it(two_threads, monkeypatch):
    solver, noisy = dms.SLPAM(50, 0.01, tol=0, max_iter=10**9), noisy_scene(2)
    expected, compiled = dms.SLPAM(2, 0.01)(noisy), jit.compiled
    running, both_began = [], threading.Barrier(2, press_ctrl_c)

    def watched(*key):
        def kernel(*arguments):
            running.append(True)
            both_began.wait()
            compiled(*key)(*arguments)
            running.pop()

        return kernel

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(jit, "compiled", watched)
        solver(noisy)  # an hour's work
    assert not running
    assert_close(dms.SLPAM(2, 0.01)(noisy), expected, atol=0, rtol=0)


@needs_signals
def test_after_a_second_ctrl_c_a_running_kernel_still_has_its_buffers(two_threads, monkeypatch):
    buffers, address = [], launch.address
    caught, ended = threading.Event(), threading.Event()

    def kernel(*_):
        while not caught.wait(0.02):
            press_ctrl_c()
        ended.wait()

    def noting(values, dtype):
        buffers.append(weakref.ref(values if values._base is None else values._base))
        return address(values, dtype)

    def on_ctrl_c(*_):
        if not caught.is_set():
            if sys.exc_info()[0] is KeyboardInterrupt:
                caught.set()
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, on_ctrl_c)
    assert loading.cpu_kernels_run()
    monkeypatch.setattr(jit, "compiled", lambda *_: kernel)
    monkeypatch.setattr(launch, "address", noting)
    with pytest.raises(KeyboardInterrupt):
        dms.SLPAM(2, 0.01, tol=0, max_iter=10**9)(noisy_scene())
    alive = [x() is not None for x in buffers]
    ended.set()
    assert alive == [True] * 5


def test_an_error_on_a_helper_reaches_the_caller(two_threads):
    with pytest.raises(ZeroDivisionError):
        run_all(lambda x: 1 / x, [1, 0, 1], abort=lambda: None)


def test_a_gradient_without_memory_is_zero():
    noisy = noisy_scene().requires_grad_()
    dms.DMSLayer(2.0, 0.01)(noisy).image.sgn().sum().backward()
    assert not noisy.grad.any()


def test_a_lazily_negated_tensor_is_read_with_its_sign():
    solver, noisy = dms.SLPAM(2, 0.01), noisy_scene()
    assert_close(solver(torch._neg_view(noisy)), solver(-noisy))


def test_a_tensor_whose_storage_was_freed_is_refused():
    """As sharded training leaves them. Reading its values in any way would be a segfault."""
    freed = noisy_scene()
    freed.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="does not hold its values"):
        launch.address(freed, freed.dtype)


@pytest.mark.parametrize("switch", ["DMS_TORCH_DISABLE_JIT", "NUMBA_DISABLE_JIT"])
def test_one_switch_turns_off_every_kernel(monkeypatch, switch):
    noisy, network = noisy_scene(1, 1, 96, 96).float(), dms.UnrolledDMS(stages=1).eval()
    solver = dms.SLPAM(1, 0.01, tol=0, max_iter=3)
    monkeypatch.delattr(loading, "load")
    with torch.no_grad():
        monkeypatch.setattr(loading, "llvm_fault", lambda: None)
        for job in (lambda: solver(noisy), lambda: network(noisy, 0.05)):
            monkeypatch.delenv(switch, raising=False)
            with pytest.raises(AttributeError, match="load"):
                job()
            monkeypatch.setenv(switch, "1")
            assert job().image.isfinite().all()
    with pytest.raises(ValueError, match=switch):
        dms.SLPAM(1, 0.01, backend="numba")(noisy)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*jit.trace")
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 3}])
def test_a_traced_solver_follows_its_input(options):
    solver, other = dms.SLPAM(2, 0.01, **options), torch.rand(1, 1, 24, 24).double()
    assert_close(tuple(torch.jit.trace(solver, noisy_scene())(other)), tuple(solver(other)))


def process_settings():
    states = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()
    denormals = bool(torch.tensor(1e-37) / 1000 > 0)
    searching = [x for x in threading.enumerate() if x.name == "dms-torch search"]
    flags = gc.isenabled(), gc.get_freeze_count(), torch.is_grad_enabled()
    return states, denormals, searching, flags, torch.get_num_threads()


def test_the_process_is_as_it_was_also_after_an_error(monkeypatch):
    noisy, before = noisy_scene(2, 1, 32, 32).float(), process_settings()
    dms.denoise(noisy)
    assert process_settings() == before
    monkeypatch.setattr(jit, "compiled", None)
    with pytest.raises(TypeError, match="not callable"):
        dms.denoise(noisy)
    assert process_settings() == before


@pytest.mark.skipif(sys.platform != "linux", reason="forks, and calls prctl")
def test_processes_that_are_hard_to_live_in():
    run = python("-m", "tests.solver.hard_processes")
    assert run.stdout.split() == ["passed"] * 4, run.stderr
