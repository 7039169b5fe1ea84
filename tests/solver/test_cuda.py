import importlib.util
from importlib.metadata import version
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torch.torch_version import TorchVersion
from torch.utils._python_dispatch import TorchDispatchMode

import dms_torch as dms
from dms_torch import checks
from dms_torch.solver import backends
from dms_torch.solver.adjoint import Stretches
from dms_torch.solver.loop import run_plain
from dms_torch.tuning import risk
from tests.scenes import add_noise, noisy_scene, photograph, psnr, python
from tests.solver import triton_checks

_triton = importlib.util.find_spec("triton") and TorchVersion(version("triton")) >= "3.3"
needs_triton = pytest.mark.skipif(not _triton, reason="needs Triton 3.3")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


@needs_triton
@pytest.mark.parametrize(("check", "interpreter"), [("interpret", "1"), ("compile", "0")])
def test_the_kernel_without_a_gpu(check, interpreter):
    run = python("-m", "tests.solver.triton_checks", check, TRITON_INTERPRET=interpreter)
    assert run.returncode == 0, run.stderr


@needs_triton
def test_a_kernel_that_fails_its_check_gives_a_warning(monkeypatch):
    def wrong(problem, *rest):
        return run_plain(problem._replace(beta=2 * problem.beta), *rest)

    monkeypatch.setattr(
        backends, "_kernel", lambda name: SimpleNamespace(run=wrong, Stretches=Stretches)
    )
    with pytest.warns(RuntimeWarning, match="(?s)failed its check.*not close"):
        assert not backends.triton_agrees.__wrapped__(torch.device("cpu"))


@pytest.mark.filterwarnings("error")
def test_missing_triton_gives_none(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert not backends.triton_agrees.__wrapped__(torch.device("cpu"))


@pytest.mark.skipif(torch.__version__ < "2.7", reason="indexes fake tensors through the driver")
def test_the_torch_path_makes_no_stray_cpu_tensor_and_reads_nothing_back(monkeypatch):
    """Fake tensors refuse both."""
    monkeypatch.setattr(risk, "probe_generator", lambda *_: None)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        noisy = torch.empty(2, 3, 8, 9, device="cuda")
        values = torch.ones(2, device="cuda")
        options = {"mask": noisy > 0, "tol": 0, "max_iter": 2}
        solver = dms.DifferentiatedSLPAM(values, values, **options)
        outputs = [*solver(noisy), *dms.stein_risk(noisy, *[values] * 3, tol=0, max_iter=2)]
    assert {x.device.type for x in outputs} == {"cuda"}


def test_a_solver_with_a_tolerance_is_one_graph_off_the_cpu():
    solver, noisy = dms.SLPAM(2, 0.01).to("meta"), torch.empty(2, 1, 8, 9, device="meta")
    assert "dms_torch.solve" in torch.export.export(solver, (noisy,)).graph_module.code
    assert torch.compile(solver, fullgraph=True, backend="eager")(noisy).image.is_meta


def test_buffers_move_to_a_device_without_float64_in_float32(monkeypatch):
    """The meta device stands in for Apple's."""
    monkeypatch.setattr(
        checks, "sum_dtype", lambda x: torch.float32 if x.is_meta else torch.float64
    )
    assert dms.SLPAM(2, 0.01).to("meta").beta.dtype == torch.float32
    assert dms.SLPAM(2, 0.01).to("cpu").beta.dtype == torch.float64


def test_a_whole_job_takes_its_device_from_the_input():
    """Any tensor made on the default device would be a meta tensor, and spoil the result."""
    noisy = add_noise(photograph(256).expand(2, 1, -1, -1))
    expected = dms.denoise(noisy).image
    with torch.device("meta"):
        assert_close(dms.denoise(noisy).image, expected)


def test_tuning_reads_back_for_each_evaluation_and_not_for_each_iteration():
    class CountReads(TorchDispatchMode):
        reads = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.reads += func is torch.ops.aten._local_scalar_dense.default
            return func(*args, **(kwargs or {}))

    def reads(iterations):
        with CountReads() as mode:
            dms.stein_risk(
                noisy_scene(), 1, 0.01, 0.05, tol=0, max_iter=iterations, backend="torch"
            )
        return mode.reads

    assert reads(2) == reads(9)


@needs_gpu
@needs_triton
def test_the_kernel_on_a_real_gpu():
    assert backends.triton_agrees(torch.device("cuda"))
    triton_checks.compare("cuda")


@needs_gpu
@pytest.mark.parametrize("model", ["dms", "unrolled"])
def test_a_whole_job_on_a_real_gpu(model):
    clean = photograph().expand(2, 1, -1, -1)
    here, there = (dms.denoise(add_noise(clean).to(x), model=model) for x in ("cpu", "cuda"))
    assert there.image.is_cuda
    assert psnr(there.image.cpu(), clean) == pytest.approx(psnr(here.image, clean), abs=0.2)
