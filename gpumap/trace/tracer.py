"""The state of a tracing. An operation that has been made already is not made again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from gpumap.trace.naming import Namer
from gpumap.trace.operations import INDEX, REAL, Array, Operation, Program, Subroutine


class Target(NamedTuple):
    width: int
    """Orbits that advance together."""
    fused: bool
    """Whether the processor has fused multiply-add."""
    precision: str = REAL
    """The kind of arrays, and of values that are made from constants alone."""
    registers: int = 100
    """How many values fit into registers."""


THREAD = Target(width=1, fused=True)


class Trace:
    def __init__(self, target: Target, namer: Namer | None) -> None:
        self.target = target
        self.namer = namer
        self.precision = target.precision
        self.functions: dict[Any, Subroutine] = {}
        self._block: list[Operation] = []
        self._constants: dict[tuple[str, str], Operation] = {}
        self._values: dict[Any, Operation] = {}
        self._contents: dict[Array, dict[Operation, Operation]] = {}
        """What is known to stand in arrays, by index."""
        self._indexed: set[Array] = set()
        """The arrays with run-time indices, where a store may hit any slot."""

    def constant(self, kind: str, value: Any) -> Operation:
        """Constants stand in no block: printers write them where they are used."""
        key = (kind, repr(value))
        if key not in self._constants:
            self._constants[key] = Operation("constant", kind, detail=value)
        return self._constants[key]

    def emit(self, name: str, kind: str | None, *args: Operation, detail: Any = None) -> Operation:
        operation = Operation(name, kind, args, detail)
        if self.namer:
            operation.origin = self.namer.look()
        self._block.append(operation)
        return operation

    def pure(self, name: str, kind: str | None, *args: Operation, detail: Any = None) -> Operation:
        key = (name, args, detail)
        made = self._values.get(key)
        if made is None:
            made = self._values[key] = self.emit(name, kind, *args, detail=detail)
        return made

    def load(self, array: Array, index: Operation) -> Operation:
        known = self._contents.setdefault(array, {})
        if index.name != "constant":
            self._indexed.add(array)
        if index not in known:
            known[index] = self.emit("load", array.kind, index, detail=array)
        return known[index]

    def store(self, array: Array, index: Operation, value: Operation) -> None:
        self.emit("store", None, index, value, detail=array)
        known = self._contents.setdefault(array, {})
        if index.name != "constant":
            self._indexed.add(array)
        if array in self._indexed:
            known.clear()
        known[index] = value

    def forget(self) -> None:
        """Make later loads read memory again, which frees the registers that hold earlier ones."""
        self._contents = {}

    @contextmanager
    def block(self, name: str, *args: Operation, detail: Any = None) -> Iterator[Operation]:
        operation = self.emit(name, INDEX if name == "loop" else None, *args, detail=detail)
        outer = self._block
        made = len(self._values)
        contents = self._contents
        self._block = operation.body = []
        # A rare block reads memory again, so that the usual path keeps nothing in registers for it.
        kept = (x for x in contents if name == "when" and (x.place == "local" or not detail))
        self._contents = {x: dict(contents[x]) for x in kept}
        yield operation
        while len(self._values) > made:
            self._values.popitem()
        self._block = outer
        self._contents = {}

    @contextmanager
    def function(
        self, key: Any, name: str, arity: int = 0, precision: str | None = None
    ) -> Iterator[Subroutine]:
        taken = {function.name for function in self.functions.values()}
        function = Subroutine(f"{name}_{len(taken)}" if name in taken else name, arity)
        outer = self._block, self._values, self._contents, self.precision
        self.precision = precision or self.precision
        self._block = function.body
        self._values = {}
        self._contents = {}
        yield function
        self._block, self._values, self._contents, self.precision = outer
        self.functions[key] = function


_CURRENT: ContextVar[Trace] = ContextVar("trace")
current = _CURRENT.get


def trace(body: Callable[[], None], target: Target, named: bool = False) -> Program:
    """With `named`, operations carry the names of the Python functions and variables."""
    state = Trace(target, Namer() if named else None)
    token = _CURRENT.set(state)
    try:
        with state.function(body, "take_step"):
            body()
    finally:
        _CURRENT.reset(token)
    program = Program(list(state.functions.values()))
    program.prune()
    return program
