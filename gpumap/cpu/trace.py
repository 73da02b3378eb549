"""Kernels are Python functions that run once and leave LLVM instructions behind.

This module holds the state of that tracing, whole numbers, and control flow.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from llvmlite import ir

DOUBLE, INT64, INT32, BIT = ir.DoubleType(), ir.IntType(64), ir.IntType(32), ir.IntType(1)
_ARGUMENTS = {
    "workspace": DOUBLE.as_pointer(),
    "records": DOUBLE.as_pointer(),
    "controls": DOUBLE.as_pointer(),
    "count": INT64,
    "budget": INT64,
}


class Target(NamedTuple):
    width: int
    """Orbits that advance together."""
    fused: bool
    """Whether the processor has fused multiply-add."""


class Trace:
    def __init__(self, module: Any, target: Target) -> None:
        self.module, self.target = module, target
        self.vector = ir.VectorType(DOUBLE, target.width)
        self.workspace_slots = 0
        self.builder: Any = None
        self.arguments: dict[str, Any] = {}

    @contextmanager
    def function(self, name: str) -> Iterator[Any]:
        """Trace into a new function. All functions take the same arguments."""
        signature = ir.FunctionType(ir.VoidType(), list(_ARGUMENTS.values()))
        function = ir.Function(self.module, signature, self.module.get_unique_name(name))
        function.attributes.add("nounwind")
        for pointer in function.args[:3]:
            pointer.add_attribute("noalias")
        outer, token = (self.builder, self.arguments), _CURRENT.set(self)
        self.builder = ir.IRBuilder(function.append_basic_block("entry"))
        self.arguments = dict(zip(_ARGUMENTS, function.args, strict=True))
        try:
            body = function.append_basic_block("body")
            self.builder.branch(body)
            self.builder.position_at_end(body)
            yield function
            self.builder.ret_void()
        finally:
            self.builder, self.arguments = outer
            _CURRENT.reset(token)

    def allocate(self, kind: Any, count: int = 1) -> Any:
        with self.builder.goto_entry_block():
            array = self.builder.alloca(ir.ArrayType(kind, count))
            array.align = 8 * self.target.width
            return self.builder.bitcast(array, kind.as_pointer())

    def call(self, name: str, returns: Any, arguments: Sequence[Any]) -> Any:
        signature = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = self.module.globals.get(name) or ir.Function(self.module, signature, name)
        return self.builder.call(function, arguments)


_CURRENT: ContextVar[Trace] = ContextVar("trace")
current = _CURRENT.get


class Flag:
    """A truth value: one for all lanes, or one for each."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __and__(self, other: Flag) -> Flag:
        return Flag(current().builder.and_(self.value, other.value))

    def __or__(self, other: Flag) -> Flag:
        return Flag(current().builder.or_(self.value, other.value))

    def __invert__(self) -> Flag:
        return Flag(current().builder.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("a Flag has no value while tracing; use when() or where()")

    def any(self) -> Flag:
        trace = current()
        bits = trace.builder.bitcast(self.value, ir.IntType(trace.target.width))
        return Flag(trace.builder.icmp_unsigned("!=", bits, bits.type(0)))

    def lane(self, lane: Whole) -> Flag:
        return Flag(current().builder.extract_element(self.value, whole(lane)))


class Index:
    """A whole number that is known only when the kernel runs."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __add__(self, other: Whole) -> Index:
        return Index(current().builder.add(self.value, whole(other), flags=["nsw"]))

    def __sub__(self, other: Whole) -> Index:
        return Index(current().builder.sub(self.value, whole(other), flags=["nsw"]))

    def __rsub__(self, other: int) -> Index:
        return Index(whole(other)) - self

    def __mul__(self, other: Whole) -> Index:
        return Index(current().builder.mul(self.value, whole(other), flags=["nsw"]))

    def __floordiv__(self, other: int) -> Index:
        return Index(current().builder.udiv(self.value, whole(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Whole) -> Flag:
        return Flag(current().builder.icmp_signed("<", self.value, whole(other)))

    def __ge__(self, other: Whole) -> Flag:
        return ~(self < other)


Whole = Index | int


def whole(number: Whole) -> Any:
    return number.value if isinstance(number, Index) else INT64(int(number))


class Counters:
    """Whole numbers that can change."""

    def __init__(self, count: int, start: Whole) -> None:
        self.pointer = current().allocate(INT64, count)
        for index in range(count):
            self[index] = start

    def __getitem__(self, index: Whole) -> Index:
        builder = current().builder
        return Index(builder.load(builder.gep(self.pointer, [whole(index)])))

    def __setitem__(self, index: Whole, number: Whole) -> None:
        builder = current().builder
        builder.store(whole(number), builder.gep(self.pointer, [whole(index)]))


def when(condition: Flag, rare: bool = False) -> Any:
    """A `with` block that runs only if the single flag is set."""
    return current().builder.if_then(condition.value, likely=False if rare else None)


@contextmanager
def repeat() -> Iterator[Callable[[Flag], None]]:
    """A `with` block that runs again and again. It yields the function that leaves it."""
    builder = current().builder
    top, after = builder.append_basic_block("repeat"), builder.append_basic_block("after")

    def leave_if(condition: Flag) -> None:
        rest = builder.append_basic_block("rest")
        builder.cbranch(condition.value, after, rest)
        builder.position_at_end(rest)

    builder.branch(top)
    builder.position_at_end(top)
    yield leave_if
    back = builder.branch(top)
    # Kernels choose what to unroll. LLVM's own unrolling only costs compile time and cache.
    hint = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    identity = builder.module.add_metadata([str(len(builder.module.metadata))])
    identity.operands = (identity, hint)
    back.set_metadata("llvm.loop", identity)
    builder.position_at_end(after)


def loop(start: Whole, stop: Whole, unroll: bool = False) -> Iterator[Whole]:
    """`for` over a range. Unless unrolled, the body is traced once and loops in the kernel."""
    if unroll and isinstance(start, int) and isinstance(stop, int):
        yield from range(start, stop)
        return
    counter = Counters(1, start)
    with repeat() as leave_if:
        index = counter[0]
        leave_if(index >= stop)
        yield index
        counter[0] = index + 1


def subroutine(body: Callable[[], None]) -> Callable[[], None]:
    """Trace `body` once, as a function of its own. It may touch the workspace only."""
    trace = current()
    with trace.function("subroutine") as function:
        function.linkage = "internal"
        function.attributes.add("noinline")
        body()

    def call() -> None:
        trace.builder.call(function, list(trace.arguments.values()))

    return call
