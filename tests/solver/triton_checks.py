"""Checks that each need a process of their own, since Triton reads its mode on import."""

import sys

import torch
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import noisy_scene

CASES = [
    (dms.SLPAM, (2, 1, 17, 19), {"tol": 0, "max_iter": 3}),
    (dms.SLPAM, (2, 3, 7, 1), {"tol": 1e-2}),
    (dms.DifferentiatedSLPAM, (2, 2, 1, 9), {"tol": 1e-2}),
    (dms.DifferentiatedSLPAM, (1, 2, 6, 5), {"tol": 0, "max_iter": 4, "shared_edges": False}),
]


def compare(device):
    for solver, shape, options in CASES:
        noisy, beta = noisy_scene(*shape).to(device), [0.4, 3.0][-shape[0] :]
        fused, plain = (
            solver(beta, 0.01, backend=x, **options)(noisy) for x in ("triton", "torch")
        )
        assert_close(fused, plain, atol=1e-9, rtol=1e-9)


def interpret():
    from dms_torch.solver.backends import triton_agrees

    compare("cpu")
    assert triton_agrees(torch.device("cpu"))


def compile_for_a_gpu():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from dms_torch.solver.kernels.cuda import BLOCK_PIXELS, iterate

    for precision, sharing, extras in (("*fp32", 3, True), ("*fp64", 1, False)):
        constants = {"GROUPS": 1, "SHARING": sharing, "JACOBIANS": extras, "ENERGY": extras}
        constants["BLOCK"] = BLOCK_PIXELS
        signature = dict.fromkeys(iterate.arg_names, precision)
        signature.update(running_flags="*u8", energies="*fp64", height="i32", width="i32")
        signature.update(dict.fromkeys(constants, "constexpr"))
        source = ASTSource(iterate, signature, constants)
        assert triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]


if __name__ == "__main__":
    {"interpret": interpret, "compile": compile_for_a_gpu}[sys.argv[1]]()
