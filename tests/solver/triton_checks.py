"""Checks that each need a process of their own, since Triton reads its mode on import."""

import sys

import torch
from torch.testing import assert_close

import dms_torch as dms
from tests.scenes import noisy_scene
from tests.solver.cases import case, outputs_and_gradients

BOTH = "triton", "torch"
CASES = [
    (dms.SLPAM, (2, 1, 17, 19), {"tol": 0, "max_iter": 2}),
    (dms.SLPAM, (2, 2, 7, 1), {"tol": 1e-2, "max_iter": 4}),
    (dms.DifferentiatedSLPAM, (2, 1, 1, 9), {"tol": 1e-2, "max_iter": 4}),
    (dms.DifferentiatedSLPAM, (1, 2, 7, 9), {"max_iter": 3, **case("mask")[1]}),
    (dms.DifferentiatedSLPAM, (1, 2, 6, 5), {"tol": 0, "max_iter": 3, "shared_edges": False}),
]


def compare(device):
    for solver, shape, options in CASES:
        noisy, beta = noisy_scene(*shape).to(device), [0.4, 3.0][-shape[0] :]
        fused, plain = (solver(beta, 0.01, backend=x, **options)(noisy) for x in BOTH)
        assert_close(fused, plain, atol=1e-9, rtol=1e-9)
    noisy, options = case("mask, own edges")
    runs = [outputs_and_gradients(noisy.to(device), 3, backend=x, **options) for x in BOTH]
    assert_close(*runs, atol=1e-9, rtol=1e-9)
    # One β and λ for each image, and images that stop at different times.
    inputs = [x.to(device).requires_grad_() for x in (noisy, torch.tensor([0.1, 2.0]).double())]
    runs = [dms.SLPAM(inputs[1], 0.01, tol=0.01, max_iter=3, backend=x)(inputs[0]) for x in BOTH]
    assert len(runs[0].iterations.unique()) == 2
    assert_close(*(torch.autograd.grad(x.image.square().sum(), inputs) for x in runs))


def interpret():
    from dms_torch.solver.backends import triton_agrees

    compare("cpu")
    assert triton_agrees(torch.device("cpu"))


def compile_for_a_gpu():
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from dms_torch.solver.kernels.cuda import BLOCK_PIXELS
    from dms_torch.solver.kernels.cuda_reverse import reverse_edges, reverse_image
    from dms_torch.solver.kernels.cuda_steps import iterate

    for precision, sharing, maps in (("*fp32", 3, False), ("*fp64", 1, True)):
        flags = {"JACOBIANS": not maps, "ENERGY": not maps, "MAPS": maps, "MASKED": not maps}
        flags |= {"GROUPS": 4 - sharing, "SHARING": sharing, "BLOCK": BLOCK_PIXELS}
        others = {"running_flags": "*u8", "energies": "*fp64", "height": "i32", "width": "i32"}
        for kernel in (iterate, reverse_edges, reverse_image):
            constants = {name: flags[name] for name in kernel.arg_names if name in flags}
            kinds = others | dict.fromkeys(constants, "constexpr")
            signature = {name: kinds.get(name, precision) for name in kernel.arg_names}
            source = ASTSource(kernel, signature, constants)
            assert triton.compile(source, target=GPUTarget("cuda", 80, 32)).asm["cubin"]


if __name__ == "__main__":
    {"interpret": interpret, "compile": compile_for_a_gpu}[sys.argv[1]]()
