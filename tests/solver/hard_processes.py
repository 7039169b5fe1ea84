"""Checks that each need a process of their own. They are forked, so torch is imported once."""

import ctypes
import os
import signal
import sys
import threading
import traceback
import warnings

import torch

import dms_torch as dms
from dms_torch.solver.kernels import loading
from tests.scenes import noisy_scene

PR_SET_MDWE = 65


def in_a_child(check):
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            check()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitpid(child, 0)[1] == 0


def solve():
    return dms.SLPAM(2, 0.01, tol=0, max_iter=2)(noisy_scene().float())


def falls_back_with_one_warning():
    with warnings.catch_warnings(record=True) as caught, torch.no_grad():
        warnings.simplefilter("always")
        solve()
        with loading.runnable_convolutions():
            dms.UnrolledDMS(stages=1)(torch.rand(1, 1, 96, 96), 0.05)
    assert ["plain torch is used" in str(x.message) for x in caught] == [True]


def without_llvmlite():
    sys.modules["llvmlite"] = None
    falls_back_with_one_warning()


def without_executable_memory():
    if ctypes.CDLL(None).prctl(PR_SET_MDWE, 1, 0, 0, 0) == 0:  # from Linux 6.3 on
        falls_back_with_one_warning()


def forked_while_another_thread_compiles():
    other = threading.Thread(target=solve)
    other.start()
    while other.is_alive() and not loading.compiler_lock.locked():
        other.join(0.001)
    assert in_a_child(solve)
    other.join()


def a_batch_after_the_main_thread_has_ended():
    threading.main_thread().join()
    torch.set_num_threads(2)
    dms.SugarOptimizer(probes=1).tune(noisy_scene(2).float(), 0.05)
    print("passed")


if __name__ == "__main__":
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    assert dms.SLPAM and dms.UnrolledDMS
    for each in (without_llvmlite, without_executable_memory):
        print("passed" if in_a_child(each) else "failed", flush=True)
    forked_while_another_thread_compiles()
    print("passed")
    threading.Thread(target=a_batch_after_the_main_thread_has_ended).start()
