"""NumPy's and SciPy's BLAS threads spin after each call and starve torch's."""

import os
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import dms_torch as dms
from experiments.noise_kinds import make

LINEAR_ALGEBRA = {"dot", "vdot", "tensordot", "cov", "corrcoef", "polyfit"}


def denoise_each_kind():
    for kind in ("shot", "mixed channels", "mosaic"):
        dms.denoise(make(kind, 128)[0])


def test_denoise_calls_no_linear_algebra_of_numpy_or_scipy():
    denoise_each_kind()  # imports are not on trial
    called = set()

    def note(frame, event, function):
        module = frame.f_globals.get("__name__", "")
        if module.startswith(("numpy.linalg", "scipy.linalg")) or (
            module.startswith("numpy") and frame.f_code.co_name in LINEAR_ALGEBRA
        ):
            called.add(f"{module}.{frame.f_code.co_name}")
        elif event == "c_call" and function.__qualname__ == "ndarray.dot":
            called.add(f"dot in {module}")

    sys.setprofile(note)
    try:
        denoise_each_kind()
        by_denoise = set(called)
        np.linalg.norm(np.ones(2))
    finally:
        sys.setprofile(None)
    assert not by_denoise
    assert called


@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_denoise_wakes_no_blas_thread():
    """This sees ``@`` too. OpenBLAS ends its threads at a fork, and starts them at need."""

    def native_threads():
        return {int(x.name) for x in Path("/proc/self/task").iterdir()} - {
            thread.native_id for thread in threading.enumerate()
        }

    denoise_each_kind()
    if not (child := os.fork()):
        os._exit(0)
    os.waitpid(child, 0)
    before = native_threads()
    denoise_each_kind()
    after = native_threads()
    np.ones((400, 400)) @ np.ones((400, 400))
    assert after <= before
    if native_threads() <= after:
        pytest.skip("this BLAS starts no threads")
