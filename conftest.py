"""Settings shared by the tests and the doctests."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pytest
import torch

import dms_torch as dms
from tests.pretend_gpu import PretendGPU

REAL_GPUS = ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


def pytest_configure(config: pytest.Config) -> None:
    # Many tests use tiny images, to be quick.
    config.addinivalue_line("filterwarnings", "ignore:The image has too few pixels")
    if hasattr(config, "workerinput"):  # the workers share the cores
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace.update(np=np, torch=torch, **{x: getattr(dms, x) for x in dms.__all__})


@pytest.fixture(scope="session")
def data() -> Path:
    """The folder of reference data, which is not part of the project."""
    if "DMS_TORCH_DATA" not in os.environ:
        pytest.skip("DMS_TORCH_DATA does not name the folder of reference data")
    return Path(os.environ["DMS_TORCH_DATA"])


@pytest.fixture(params=["pretend cuda", "pretend mps as the default", *REAL_GPUS])
def device(request: pytest.FixtureRequest) -> Iterator[torch.device]:
    """Each GPU in turn. A pretend one exists for as long as the test runs."""
    if request.param in REAL_GPUS:
        yield torch.device(request.param)
    else:
        with PretendGPU(request.param.split()[1], default="default" in request.param) as gpu:
            yield gpu.device
