"""A GPU for machines that have none.

Its tensors are CPU tensors whose storage has a tag, so the numbers are the CPU's. They report the
pretended device, and break torch's rules where a real one would: on mixing devices, on NumPy, on a
generator from elsewhere, and for Apple's on float64. In place of Triton it has the CPU kernel,
which is quick. A solver with ``backend="torch"`` takes the way of a GPU that has neither.
"""

from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from dms_torch.solver import adjoint, backends
from dms_torch.solver.kernels import cpu

TAKE_CPU_INDICES = {"index", "index_put", "index_put_", "_index_put_impl_"}
MAKERS = "_to_copy", "new_", "_like"
READ_BACK = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "bincount"}


def on_gpu(value):
    if not isinstance(value, Tensor):
        return False
    with torch._C.DisableTorchFunction():
        return hasattr(_storage(value), "on_gpu")


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _tensors(*trees):
    found = []
    for tree in trees:
        if isinstance(tree, Tensor):
            found.append(tree)
        elif isinstance(tree, tuple | list | dict):
            found += _tensors(*(tree.values() if isinstance(tree, dict) else tree))
    return found


class PretendGPU(ExitStack):
    """``with PretendGPU("cuda") as gpu``. It counts ``transfers`` in either direction, each of
    which makes the host wait. With ``default`` it is the default device."""

    def __init__(self, kind="cuda", default=False):
        super().__init__()
        self.device, self.default, self.transfers = torch.device(kind, 0), default, 0
        self.target = None  # within a call of torch's: whether its new tensors are the GPU's

    def __enter__(self):
        def backward(tensor, *arguments, **options):  # the method would switch the modes off
            with self.making(on_gpu(tensor)):
                torch.autograd.backward(tensor, *arguments, **options)

        def choose(backend, problem, choose=backends.choose):
            if backend != "auto" or not on_gpu(problem.noisy):
                return choose(backend, problem)
            return "torch" if backends._unknown_part("numba", problem) else "triton"

        triton = SimpleNamespace(
            run=partial(self._launch, cpu.run),
            resume=partial(self._launch, cpu.resume),
            Stretches=adjoint.Stretches,
        )
        for owner, name, value in [
            (Tensor, "backward", backward),
            (torch, "Generator", _Generator),
            (torch, "autocast", lambda *_, **__: nullcontext()),
            (torch.cuda, "_lazy_init", lambda: None),
            (getattr(torch, self.device.type), "synchronize", lambda *_: None),
            (backends, "choose", choose),
            (backends, "_kernel", {"numba": cpu, "triton": triton}.get),
        ]:
            self.enter_context(patch.object(owner, name, value))
        self.enter_context(_Kernels(self))
        self.enter_context(_Calls(self))
        return self

    def _launch(self, kernel, *arguments):
        if not all(map(on_gpu, _tensors(arguments))):
            raise RuntimeError("a kernel got a tensor of another device")
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            results = kernel(*arguments)
            if self.device.type == "mps":
                results = _in_float32(results)
        return self.claim(results)

    @contextmanager
    def making(self, target):
        outer, self.target = self.target, target
        try:
            yield
        finally:
            self.target = outer

    def claim(self, results, inputs=()):
        """Tag those of the results that are not views of an input."""
        with torch._C.DisableTorchFunction():
            known = [_storage(x) for x in inputs]
            for x in _tensors(results):
                if not any(_storage(x) is storage for storage in known):
                    _storage(x).on_gpu = True
        return results

    def checked(self, results):
        wide = (x for x in _tensors(results) if x.dtype in (torch.float64, torch.complex128))
        if self.device.type == "mps" and any(map(on_gpu, wide)):
            raise TypeError("MPS has no float64")
        return results


def _in_float32(results):
    energy = getattr(results, "energy", None)
    return results if energy is None else results._replace(energy=energy.float())


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.on_gpu = torch.device(device).type != "cpu"
        return generator

    def __init__(self, device="cpu"):
        pass


class _Calls(TorchFunctionMode):
    """What Python asks of torch: where a tensor is, and where a new one is to be."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu, kwargs, name = self.gpu, dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__" and on_gpu(args[0]):
            answers = {"device": gpu.device, "is_cpu": False, f"is_{gpu.device.type}": True}
            if (asked := getattr(function.__self__, "__name__", None)) in answers:
                return answers[asked]
        if name in ("__get__", "__set__", "_parse_to"):
            return function(*args, **kwargs)
        if name == "__deepcopy__" and on_gpu(args[0]):
            return gpu.claim(function(*args, **kwargs))
        if name in ("to", "cpu", "cuda"):
            return gpu.checked(self._moved(name, *args, **kwargs))
        if name in ("tolist", "numpy", "__array__") and on_gpu(args[0]):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError(f"a tensor on {gpu.device} cannot become a NumPy array")
            gpu.transfers += 1
            with _disable_current_modes():
                return function(args[0].detach().clone(), **kwargs)

        inputs = _tensors(args, kwargs)
        target = any(map(on_gpu, inputs[:1] if name.startswith("new_") else inputs))
        if gpu.default and function in _device_constructors() and not kwargs.get("device"):
            kwargs["device"] = gpu.device
        if named := kwargs.get("device"):
            target, kwargs["device"] = torch.device(named).type != "cpu", "cpu"
        generator = kwargs.get("generator")
        if generator is not None and getattr(generator, "on_gpu", False) != target:
            raise RuntimeError(f"{name} got a generator of another device")
        if name in ("tensor", "new_tensor", "as_tensor"):
            with _disable_current_modes():
                values = function(*args, **kwargs)
                if name == "as_tensor" and on_gpu(values) == target:
                    return values
                gpu.transfers += target
                return gpu.checked(gpu.claim(values.clone()) if target else values.clone())
        with gpu.making("cpu" if named and not target else target):
            return gpu.checked(function(*args, **kwargs))

    def _moved(self, name, tensor, *args, copy=False, **kwargs):
        target, dtype = name == "cuda", None
        if args and isinstance(args[0], Tensor):
            target, dtype = on_gpu(args[0]), args[0].dtype
        elif name == "to":
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            target = on_gpu(tensor) if device is None else device.type != "cpu"
        crosses, layout = target != on_gpu(tensor), kwargs.get("memory_format")
        self.gpu.transfers += crosses
        with self.gpu.making(target or "cpu"):
            layout = layout or torch.preserve_format
            return tensor.to(dtype or tensor.dtype, copy=copy or crosses, memory_format=layout)


class _Kernels(TorchDispatchMode):
    """What torch asks of the device, also from within its own functions and in backward."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):  # or torch would import its compiler, and wrap every call
        return False

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        gpu, name = self.gpu, operator.overloadpacket.__name__
        with torch._C.DisableTorchFunction():
            inputs, results = _tensors(args, kwargs), operator(*args, **(kwargs or {}))
            involved = any(map(on_gpu, inputs))
            if name == "copy_":
                gpu.transfers += on_gpu(args[0]) != on_gpu(args[1]) and args[1].ndim > 0
            elif involved and not name.startswith("new_"):
                _check_together(name, (args[0], args[2:]) if name in TAKE_CPU_INDICES else inputs)
                if name in TAKE_CPU_INDICES and not on_gpu(args[0]):
                    raise RuntimeError("a CPU tensor cannot be indexed by one on the GPU")
            made_there = gpu.target is True and (not inputs or any(map(name.count, MAKERS)))
            if made_there or (involved and gpu.target != "cpu"):
                gpu.claim(results, inputs)
                by_mask = name in TAKE_CPU_INDICES and any(
                    x.dtype == torch.bool for x in inputs[1:]
                )
                gpu.transfers += name in READ_BACK or by_mask
        return results


def _check_together(name, operands):
    """A CPU tensor with no axes counts as a number."""
    if any(x.ndim and not on_gpu(x) for x in _tensors(operands)):
        raise RuntimeError(f"{name} got tensors of two devices")
