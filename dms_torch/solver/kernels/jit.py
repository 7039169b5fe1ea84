"""Machine code from Python functions, by tracing them into LLVM.

A kernel is ordinary Python that runs once, on ``Value``s, whose arithmetic writes instructions.
``if`` and ``for`` therefore act while the kernel is built: they choose a variant, or unroll over
axes. ``when`` and ``loop`` act when it runs. Only what a variant uses is compiled, which takes a
fraction of a second, so nothing is cached on disk.

Every pixel goes through the same vector instructions, with no scalar remainder, so a result does
not depend on where a row or a tile begins.
"""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir

from dms_torch.progress import announcing
from dms_torch.solver.kernels.loading import compiler_lock

VECTOR_BYTES = 32
"""One AVX2 register, or two of SSE or NEON. LLVM maps it to whatever the processor has."""
INDEX, SINGLE, DOUBLE = ir.IntType(64), ir.FloatType(), ir.DoubleType()
_LANE, _BYTES = ir.IntType(32), ir.IntType(8).as_pointer()

_one_at_a_time = compiler_lock
_builder: Any = None


def _element(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _constant(kind: Any, number: float) -> Any:
    if isinstance(kind, ir.VectorType):
        return kind([kind.element(number)] * kind.count)
    return kind(number)


def _shuffle(first: Any, second: Any, lanes: list[int]) -> Any:
    return _builder.shuffle_vector(first, second, ir.VectorType(_LANE, len(lanes))(lanes))


def _coerce(value: Any, kind: Any) -> Any:
    """A number or a scalar takes the precision, and the lanes, of what it is combined with."""
    if not isinstance(value, Value):
        return _constant(kind, value)
    code, element = value.code, _element(kind)
    if code.type == kind:
        return code
    if code.type != element:
        whole = isinstance(code.type, ir.IntType)
        code = (_builder.uitofp if whole else _builder.fptrunc)(code, element)
    if kind == element:
        return code
    first = _builder.insert_element(kind(None), code, _LANE(0))
    return _shuffle(first, first, [0] * kind.count)


def _operator(on_integers: str, on_reals: str = "", reflected: bool = False) -> Any:
    def apply(self: Value, other: Any) -> Value:
        wider = isinstance(other, Value) and isinstance(other.code.type, ir.VectorType)
        kind = (other if wider else self).code.type
        operands = [_coerce(x, kind) for x in ((other, self) if reflected else (self, other))]
        whole = isinstance(_element(kind), ir.IntType)
        if not on_integers.strip("_").isalpha():
            compare = _builder.icmp_signed if whole else _builder.fcmp_ordered
            return Value(compare(on_integers, *operands))
        if whole:
            return Value(getattr(_builder, on_integers)(*operands))
        return Value(getattr(_builder, on_reals)(*operands, flags=_builder.real_flags))

    return apply


class Value:
    """An integer, a truth value, a real or a vector of reals, known only when the kernel runs."""

    def __init__(self, code: Any) -> None:
        self.code = code

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", True)
    __truediv__, __rtruediv__ = _operator("sdiv", "fdiv"), _operator("sdiv", "fdiv", True)
    __and__, __or__ = _operator("and_"), _operator("or_")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))

    def __neg__(self) -> Value:
        return Value(_builder.fneg(self.code))

    def __bool__(self) -> bool:
        raise TypeError("A Value is not known while the kernel is built. Use when() or where().")


class Variable:
    """What changes from one turn of a ``loop`` to the next. Read and set its ``value``."""

    def __init__(self, first: Value) -> None:
        with _builder.goto_block(_builder.function.entry_basic_block):
            self.slot, self.kind = _builder.alloca(first.code.type), first.code.type
        self.value = first

    @property
    def value(self) -> Value:
        return Value(_builder.load(self.slot))

    @value.setter
    def value(self, new: Any) -> None:
        _builder.store(_coerce(new, self.kind), self.slot)


class Array:
    """Memory from an address on. An index counts elements, and reads or writes a ``kind``."""

    def __init__(self, address: Value, kind: Any) -> None:
        # An address that is already a pointer is left as it is.
        self.pointer, self.kind = _builder.inttoptr(address.code, _element(kind).as_pointer()), kind

    def __add__(self, count: Any) -> Array:
        return Array(Value(_builder.gep(self.pointer, [_coerce(count, INDEX)])), self.kind)

    def _place(self, index: Any) -> Any:
        return _builder.bitcast((self + index).pointer, self.kind.as_pointer())

    def __getitem__(self, index: Any) -> Value:
        return Value(_builder.load(self._place(index), align=4))

    def __setitem__(self, index: Any, value: Any) -> None:
        _builder.store(_coerce(value, self.kind), self._place(index), align=4)


def vector_of(itemsize: int) -> Any:
    return ir.VectorType(SINGLE if itemsize == 4 else DOUBLE, VECTOR_BYTES // itemsize)


def as_value(value: Any, kind: Any) -> Value:
    return Value(_coerce(value, kind))


def when(condition: Value) -> Any:
    """A ``with`` block that runs only if ``condition`` holds."""
    return _builder.if_then(condition.code)


@contextmanager
def as_long_as(condition: Callable[[], Value]) -> Iterator[None]:
    """A ``with`` block that runs again and again."""
    test, body, after = (_builder.append_basic_block() for _ in range(3))
    _builder.branch(test)
    _builder.position_at_end(test)
    _builder.cbranch(condition().code, body, after)
    _builder.position_at_end(body)
    yield
    _builder.branch(test)
    _builder.position_at_end(after)


def loop(start: Any, stop: Any, step: Any = 1) -> Iterator[Any]:
    """``range`` for a running kernel: the body of the ``for`` is traced once."""
    if isinstance(start, int) and isinstance(stop, int):
        yield from range(start, stop, step)
        return
    index = Variable(as_value(start, INDEX))
    with as_long_as(lambda: index.value < stop):
        yield index.value
        index.value += step


def round_as_written() -> None:
    """From here on in this kernel, LLVM may not fuse a product into a sum. Only ``fma`` does."""
    _builder.real_flags = []


def fma(first: Any, second: Value, addend: Any) -> Value:
    """``first·second + addend``, rounded once where the processor can."""
    kind = second.code.type
    name = f"llvm.fmuladd.v{kind.count}f{8 * VECTOR_BYTES // kind.count}"
    module, signature = _builder.module, ir.FunctionType(kind, [kind] * 3)
    function = module.globals.get(name) or ir.Function(module, signature, name)
    return Value(_builder.call(function, [_coerce(x, kind) for x in (first, second, addend)]))


def where(condition: Value, value: Any, otherwise: Any) -> Value:
    kind = next((x.code.type for x in (value, otherwise) if isinstance(x, Value)), INDEX)
    return Value(_builder.select(condition.code, _coerce(value, kind), _coerce(otherwise, kind)))


def minimum(first: Value, second: Any) -> Value:
    return where(first < second, first, second)


def maximum(first: Value, second: Any) -> Value:
    return where(first > second, first, second)


def _bits_of(vector: Any) -> Any:
    return ir.VectorType(ir.IntType(8 * VECTOR_BYTES // vector.count), vector.count)


def lanes_between(start: Value, stop: Value, vector: Any) -> Value:
    """A stencil for ``only``: all bits set in the lanes from ``start`` up to ``stop``."""
    lanes = Value(ir.VectorType(INDEX, vector.count)(list(range(vector.count))))
    chosen = (lanes >= start) & (lanes < stop)
    return Value(_builder.bitcast(_builder.sext(chosen.code, _bits_of(vector)), vector))


def only(stencil: Value, vector: Value) -> Value:
    """Zero outside the stencil, whatever was there, NaN too."""
    kind = vector.code.type
    bits = [_builder.bitcast(x.code, _bits_of(kind)) for x in (stencil, vector)]
    return Value(_builder.bitcast(_builder.and_(*bits), kind))


def shift_in(previous: Value, current: Value) -> Value:
    """Each lane's left neighbour: the last lane of ``previous``, then ``current`` but its last."""
    count = current.code.type.count
    return Value(_shuffle(previous.code, current.code, [count - 1 + k for k in range(count)]))


def widen(vector: Value) -> Value:
    """The same lanes in float64, for sums."""
    return Value(_builder.fpext(vector.code, ir.VectorType(DOUBLE, vector.code.type.count)))


def total(vector: Value) -> Value:
    """The sum of the lanes, in a fixed order."""
    code = vector.code
    while (half := code.type.count // 2) > 0:
        halves = [_shuffle(code, code, list(range(k, k + half))) for k in (0, half)]
        code = _builder.fadd(*halves)
    return Value(_builder.extract_element(code, _LANE(0)))


def copy(target: Array, source: Array, size: Value) -> None:
    """Copy ``size`` bytes with C's ``memmove``, called by address, so that nothing is linked."""
    kind = ir.FunctionType(_BYTES, [_BYTES, _BYTES, INDEX]).as_pointer()
    memmove = _builder.inttoptr(INDEX(ctypes.cast(ctypes.memmove, ctypes.c_void_p).value), kind)
    _builder.call(
        memmove, [*(_builder.bitcast(x.pointer, _BYTES) for x in (target, source)), size.code]
    )


@contextmanager
def _flushing_denormals() -> Iterator[None]:
    """Jacobians decay into denormals, and many x86 processors take a hundred cycles for each."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        yield
        return
    kind = ir.FunctionType(ir.VoidType(), [_BYTES])
    save, load = (
        ir.Function(_builder.module, kind, f"llvm.x86.sse.{x}mxcsr") for x in ("st", "ld")
    )
    modes = (Variable(Value(_LANE(mode))) for mode in (0, 0x9FC0))
    old, flushing = (_builder.bitcast(mode.slot, _BYTES) for mode in modes)
    _builder.call(save, [old])
    _builder.call(load, [flushing])
    yield
    _builder.call(load, [old])


_compiled: dict[Any, tuple[Callable[..., None], Any]] = {}


def compiled(kernel: Callable[..., None], variant: Any, arguments: int) -> Callable[..., None]:
    """``kernel(variant, *integers)`` as a C function of the integers, which releases the GIL."""
    with _one_at_a_time:
        if (kernel, variant) not in _compiled:
            with announcing("Compiling a kernel"):
                engine = _assemble(_trace(kernel, variant, arguments))
            signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)
            # The engine owns the code, so it must live as long.
            _compiled[kernel, variant] = signature(engine.get_function_address("kernel")), engine
        return _compiled[kernel, variant][0]


def self_test() -> None:
    """Compile and run a kernel that does nothing. It raises if llvmlite is too old or broken."""
    with _one_at_a_time:
        binding.check_jit_execution()
    compiled(lambda variant: None, None, 0)()


def _trace(kernel: Callable[..., None], variant: Any, arguments: int) -> str:
    global _builder
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INDEX] * arguments), "kernel")
    function.attributes.add("nounwind")
    _builder = ir.IRBuilder(function.append_basic_block())
    _builder.real_flags = ["contract"]
    with _flushing_denormals():
        kernel(variant, *map(Value, function.args))
    _builder.ret_void()
    return str(module)


def _assemble(source: str) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems do not say, and then the processor's name must do
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, jit=True)
    module = binding.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    return engine
