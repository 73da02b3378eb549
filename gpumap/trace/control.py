"""Truth values, whole numbers and control flow.

Python's `if` and `for` act while tracing; `when`, `repeat` and `loop` act in the kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from gpumap.trace.operations import FLAG, INDEX, TRUTH, Array, Operation
from gpumap.trace.tracer import current


class Flag:
    """A truth value in the kernel. There is one for each lane, or after `any` one for all lanes."""

    __slots__ = ("traced",)

    def __init__(self, traced: Operation) -> None:
        self.traced = traced

    @property
    def known(self) -> bool | None:
        """The value, if it is known while tracing."""
        return self.traced.detail if self.traced.name == "constant" else None

    def _join(self, name: str, other: Flag, decisive: bool) -> Flag:
        for one, rest in ((self, other), (other, self)):
            if one.known is not None:
                return one if one.known == decisive else rest
        return Flag(current().pure(name, self.traced.kind, self.traced, other.traced))

    def __and__(self, other: Flag) -> Flag:
        return self._join("and", other, False)

    def __or__(self, other: Flag) -> Flag:
        return self._join("or", other, True)

    def __invert__(self) -> Flag:
        if self.known is not None:
            return Flag(current().constant(str(self.traced.kind), not self.known))
        return Flag(current().pure("not", self.traced.kind, self.traced))

    def __bool__(self) -> bool:
        raise TypeError("a Flag has no value while tracing; use when() or where()")

    def any(self) -> Flag:
        if self.known is not None:
            return Flag(current().constant(TRUTH, self.known))
        return Flag(current().pure("any", TRUTH, self.traced))


def everywhere(truth: bool) -> Flag:
    return Flag(current().constant(FLAG, truth))


class Index:
    """A whole number that is known only when the kernel runs, and the same in all lanes."""

    __slots__ = ("traced",)

    def __init__(self, traced: Operation) -> None:
        self.traced = traced

    def _apply(self, name: str, other: Whole, neutral: int) -> Index:
        if isinstance(other, int) and other == neutral:
            return self
        return Index(current().pure(name, INDEX, self.traced, whole(other)))

    def __add__(self, other: Whole) -> Index:
        return self._apply("index_add", other, 0)

    def __sub__(self, other: Whole) -> Index:
        return self._apply("index_sub", other, 0)

    def __rsub__(self, other: int) -> Index:
        return Index(whole(other)) - self

    def __mul__(self, other: Whole) -> Index:
        return self._apply("index_mul", other, 1)

    def __floordiv__(self, other: int) -> Index:
        """Divide. This is right only for numbers that are not negative."""
        return self._apply("index_div", other, 1)

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Whole) -> Flag:
        return Flag(current().pure("index_less", TRUTH, self.traced, whole(other)))

    def __ge__(self, other: Whole) -> Flag:
        return ~(self < other)


Whole = Index | int


def whole(number: Whole) -> Operation:
    return number.traced if isinstance(number, Index) else current().constant(INDEX, int(number))


class Counter:
    """A whole number that can change."""

    def __init__(self, start: Whole) -> None:
        self.traced = Array(1, "local", INDEX)
        self.set(start)

    def get(self) -> Index:
        return Index(current().load(self.traced, whole(0)))

    def set(self, number: Whole) -> None:
        current().store(self.traced, whole(0), whole(number))


def when(condition: Flag, rare: bool = False) -> AbstractContextManager[Any]:
    """A `with` block that runs only if the single flag is set."""
    return current().block("when", condition.traced, detail=rare)


@contextmanager
def repeat() -> Iterator[Callable[[Flag], None]]:
    """A `with` block that runs again and again. It yields the function that leaves it."""

    def leave_if(condition: Flag) -> None:
        current().emit("leave_if", None, condition.traced)

    with current().block("repeat"):
        yield leave_if


def loop(start: Whole, stop: Whole, unroll: bool = False) -> Iterator[Whole]:
    """`for` over a range. Unless unrolled, the body is traced once and loops in the kernel."""
    if isinstance(start, int) and isinstance(stop, int) and (unroll or stop - start <= 1):
        yield from range(start, stop)
        return
    with current().block("loop", whole(start), whole(stop)) as counter:
        yield Index(counter)


def subroutine(name: str, body: Callable[[], None]) -> Callable[[], None]:
    """Trace `body` once, as a function of its own. It may touch shared arrays and the record."""
    trace = current()
    with trace.function(body, name) as function:
        body()

    def run() -> None:
        trace.emit("run", None, detail=function)
        trace.forget()

    return run
