"""Prints a program as CUDA C++ for one thread, with the names of its Python origin.

An array whose indices are all constants becomes plain variables, and so registers. Any other
stays in the scratch memory that kernels/prelude.cuh describes. The slots of the record that are
held in registers are members of the structure `Held`.
"""

import math
from collections import Counter
from typing import Any

from gpumap.cuda.held_fields import Holding, fixed_slot
from gpumap.numerics.record import STATUS_ROW
from gpumap.trace.operations import (
    EFFECTS,
    FLAG,
    INDEX,
    PAIR,
    PLACE,
    REAL,
    SINGLE,
    TRUTH,
    Array,
    Operation,
    Program,
    Subroutine,
    walk,
)

_TYPES = {REAL: "double", SINGLE: "float", FLAG: "bool", TRUTH: "bool", INDEX: "int"}
_TYPES |= {PLACE: "double*", PAIR: "double*"}
_ATOM, _UNARY, _PRODUCT, _SUM, _COMPARISON, _LOGIC, _CHOICE = range(7)
_OPERATORS = {
    "add": ("+", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT),
    "index_add": ("+", _SUM), "index_sub": ("-", _SUM),
    "index_mul": ("*", _PRODUCT), "index_div": ("/", _PRODUCT), "index_less": ("<", _COMPARISON),
    "less": ("<", _COMPARISON), "less_equal": ("<=", _COMPARISON), "equal": ("==", _COMPARISON),
    "and": ("&&", _LOGIC), "or": ("||", _LOGIC),
}  # fmt: skip
_CALLS = {"fma": "fma", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
_BIT_OPERATORS = {"add": "+", "and": "&", "or": "|", "shl": "<<", "lshr": ">>"}
_CONTEXT = "Column record, Column scratch, const double* __restrict__ controls"
_LONGEST_OPERAND = 60
"""A longer expression gets a name of its own, which keeps the source readable."""
_MOST_VARIABLES = 128
"""This many doubles fill a thread's 255 registers, so a larger array stays in memory."""
_MOST_INLINED_CALLS = 48
"""A function that is called more often is not inlined, which bounds the time to compile."""
Expression = tuple[str, int]
"""C++ text, and how loosely it binds."""


def _literal(value: Any, kind: str | None) -> Expression:
    if isinstance(value, bool):
        return str(value).lower(), _ATOM
    text = repr(value).replace("inf", "ENDLESS").replace("nan", "NOT_A_NUMBER")
    if kind == SINGLE:
        text = f"{text}f" if math.isfinite(value) else f"float({text})"
    return text, _UNARY if text.startswith("-") else _ATOM


def _unsigned(number: int, kind: str | None) -> str:
    return f"{number % 2**32:#x}U" if kind == SINGLE else f"{number % 2**64:#x}ULL"


def _test_on_bits(operation: Operation) -> tuple[str, tuple[Operation, ...]] | None:
    """The function of kernels/prelude.cuh that makes this comparison without the FP64 unit."""
    if operation.name not in ("equal", "less", "less_equal") or operation.args[0].kind != REAL:
        return None
    left, right = operation.args
    if operation.name == "equal":
        if left is right:
            return "!is_nan", (left,)
        is_number = right.name == "constant" and not math.isnan(right.detail)
        return "is_exactly" if is_number else "are_equal", (left, right)
    is_infinity = right.name == "constant" and right.detail == math.inf
    if operation.name == "less" and is_infinity and left.name == "abs":
        return "is_finite", (left,)
    return f"is_{operation.name}", (left, right)


def _inlinable(function: Subroutine) -> set[Operation]:
    """The values with one use, in their own block and before its next effect."""
    stretches: dict[Operation, object] = {}
    users: dict[Operation, list[Operation | None]] = {x: [None] for x in function.results}
    for body in (function.body, *(x.body for x in walk(function.body) if x.body)):
        stretch = object()
        for operation in body:
            stretches[operation] = stretch
            stretch = object() if operation.name in EFFECTS else stretch
            for arg in operation.args:
                users.setdefault(arg, []).append(operation)
    return {
        value
        for value, (user, *others) in users.items()
        if user and not others and user.name != "loop" and stretches.get(value) is stretches[user]
    }


class CudaPrinter:
    def __init__(self, program: Program, most_held: int = 0) -> None:
        self.program = program
        self.holding = Holding(program)
        self.held = {x.row: x for x in sorted(self.holding.slots[:most_held], key=lambda x: x.row)}
        self.in_registers: set[int] = set()
        """The rows of `held` that are not in memory at the place that is being printed."""
        self.arrays = program.arrays()
        self.spares_doubles = any(x.kind == SINGLE for x in self.arrays)
        self.taken: Counter[str] = Counter()
        self.names: dict[Any, str] = {x: self._name(x.label or "table") for x in program.tables()}
        self.scratch: dict[Array, int] = {}
        self.scratch_rows = 0
        for array, accesses in self.arrays.items():
            self.names[array] = self._name(array.label or "kept")
            if array.place == "record":
                self.names[array] = f"field::{array.label}_"
            elif (
                array.is_backup
                or array.size > _MOST_VARIABLES
                or any(
                    function is not accesses[0][0] or access.args[0].name != "constant"
                    for function, access in accesses
                )
            ):
                self.scratch[array] = self.scratch_rows
                self.scratch_rows += array.size
        self.expressions: dict[Operation, Expression] = {}
        self.inlinable: set[Operation] = set()
        self.lines: list[str] = []
        self.section = ""

    def _name(self, label: str) -> str:
        """Make a unique name. A number ends every one, so that none is a word of C++."""
        self.taken[label] += 1
        return f"{label}_{self.taken[label]}"

    def _operand(self, operation: Operation, loosest: int = _CHOICE) -> str:
        if operation.name == "constant":
            self.expressions[operation] = _literal(operation.detail, operation.kind)
        text, binding = self.expressions[operation]
        return text if binding <= loosest else f"({text})"

    def _call(self, name: str, args: tuple[Operation, ...]) -> Expression:
        return f"{name}({', '.join(map(self._operand, args))})", _ATOM

    def _member(self, row: int) -> str:
        field, offset = self.held[row]
        return f"{field.label}_{offset}_"

    def _home(self, row: int) -> str:
        field, offset = self.held[row]
        return self._in_array(field, str(offset))

    def _place(self, access: Operation) -> str:
        if (slot := fixed_slot(access)) and slot.row in self.in_registers:
            return f"held.{self._member(slot.row)}"
        return self._in_array(access.detail, self._operand(access.args[0], _SUM))

    def _in_array(self, array: Array, offset: str) -> str:
        name = self.names[array]
        if array.place != "record" and array not in self.scratch:
            return name if array.size == 1 else f"{name}[{offset}]"
        memory = "record" if array.place == "record" else "scratch"
        row = name if offset == "0" else f"{name} + {offset}"
        return f"{memory}.single({row})" if array.kind == SINGLE else f"{memory}[{row}]"

    def _expression(self, operation: Operation) -> Expression:
        name, args, detail = operation.name, operation.args, operation.detail
        if self.spares_doubles and (test := _test_on_bits(operation)):
            return self._call(*test)
        if name in _OPERATORS:
            sign, binding = _OPERATORS[name]
            left = self._operand(args[0], binding - (args[0].name != name and binding == _LOGIC))
            right = self._operand(args[1], binding - 1)
            if sign == "+" and right.startswith("-"):
                sign = "-"
                right = right[1:]
            return f"{left} {sign} {right}", binding
        if name in _CALLS:
            return self._call(_CALLS[name] + ("f" if operation.kind == SINGLE else ""), args)
        match name:
            case "neg" | "not":
                return ("-" if name == "neg" else "!") + self._operand(args[0], _ATOM), _UNARY
            case "any":
                return self.expressions[args[0]]
            case "select":
                return "{} ? {} : {}".format(*(self._operand(x, _LOGIC) for x in args)), _CHOICE
            case "bits":
                bits = f"bits_of({self._operand(args[0])})"
                for instruction, operand in detail:
                    number = _unsigned(operand, operation.kind)
                    bits = f"({bits} {_BIT_OPERATORS[instruction]} {number})"
                return f"from_bits{bits}", _ATOM
            case "bit_is_set":
                return (
                    f"(bits_of({self._operand(args[0])}) & {_unsigned(1 << detail, args[0].kind)}) "
                    f"!= 0",
                    _COMPARISON,
                )
            case "convert" if operation.kind == SINGLE:
                return self._call("to_single", args)
            case "to_real" | "to_index" | "convert":
                return self._call(_TYPES[str(operation.kind)], args[:1])
            case "argument":
                return f"argument{detail}", _ATOM
            case "control":
                return f"controls[control::{detail[1]}_]", _ATOM
            case "lookup":
                return f"{self.names[detail]}[{self._operand(args[0])}]", _ATOM
            case "place":
                return f"in_table(controls[{detail}], {self._operand(args[0])})", _ATOM
            case "pair":
                return f"{self._operand(args[0], _SUM)} + {detail}", _SUM
            case "half":
                return f"__ldg({self._operand(args[0], _SUM)} + {detail})", _ATOM
            case "library":
                return self._call(f"library_{detail}", args)
            case "call":
                return self._call(f"own_{detail.name}", args)
            case "result":
                return f"{self._operand(args[0])}.value[{detail}]", _ATOM
            case "load":
                return self._place(operation), _ATOM
        row, only = self._operand(args[0]), self._operand(args[2], _LOGIC)
        return f"{only} ? record[int({row})] : 0.0", _CHOICE

    def _write(self, depth: int, operation: Operation, text: str) -> None:
        if operation.origin != self.section:
            self.section = operation.origin
            self.lines.append("    " * depth + f"// {self.section}")
        self.lines.append("    " * depth + text)

    def _statement(self, operation: Operation) -> str:
        operands = [self._operand(arg) for arg in operation.args]
        match operation.name:
            case "store":
                return f"{self._place(operation)} = {operands[1]};"
            case "scatter":
                return f"if ({operands[2]}) record[int({operands[0]})] = {operands[3]};"
            case "when":
                return f"if ({operands[0]}) {{"
            case "repeat":
                return "ROLLED while (true) {"
            case "leave_if":
                return f"if ({operands[0]}) break;"
            case "run":
                return f"own_{operation.detail.name}(record, scratch, controls);"
        index = self._name(operation.label or "i")
        stop = self._operand(operation.args[1], _SUM)
        self.expressions[operation] = index, _ATOM
        return f"ROLLED for (int {index} = {operands[0]}; {index} < {stop}; ++{index}) {{"

    def _effect(self, operation: Operation, depth: int) -> None:
        given_back = sorted(self.in_registers & self.holding.in_memory_during.get(operation, set()))
        for row in given_back:
            self._write(depth, operation, f"{self._home(row)} = held.{self._member(row)};")
        self.in_registers.difference_update(given_back)
        self._write(depth, operation, self._statement(operation))
        if operation.body is not None:
            self._block(operation.body, depth + 1)
            self.lines.append("    " * depth + "}")
        for row in given_back:
            self._write(depth, operation, f"held.{self._member(row)} = {self._home(row)};")
        self.in_registers.update(given_back)

    def _block(self, body: list[Operation], depth: int) -> None:
        for operation in body:
            if operation.name in EFFECTS:
                self._effect(operation, depth)
                continue
            text, binding = self._expression(operation)
            is_short = not operation.label and len(text) <= _LONGEST_OPERAND
            if (is_short and operation in self.inlinable) or operation.name == "argument":
                self.expressions[operation] = text, binding
            else:
                name = self._name(operation.label or "v")
                kind = "auto" if operation.name == "call" else _TYPES[str(operation.kind)]
                self._write(depth, operation, f"const {kind} {name} = {text};")
                self.expressions[operation] = name, _ATOM

    def _function(self, function: Subroutine, calls: int) -> str:
        is_entry = function is self.program.functions[-1]
        self.in_registers = set(self.held) if is_entry else set()
        self.inlinable = _inlinable(function)
        self.section = ""
        self.lines = [
            f"    {_TYPES[array.kind]} {self.names[array]}"
            + (" = 0;" if array.size == 1 else f"[{array.size}] = {{}};")
            for array, accesses in self.arrays.items()
            if accesses[0][0] is function and array.place != "record" and array not in self.scratch
        ]
        self._block(function.body, 1)
        results = [self._operand(result) for result in function.results]
        if not results:
            head = f"CALLED void own_{function.name}({_CONTEXT}) {{"
            if is_entry:
                head = f"INLINE void {function.name}(Held& held, {_CONTEXT}) {{"
            return "\n".join([head, *self.lines, "}\n"])
        real = _TYPES[str(function.results[0].kind)]
        returned = real if len(results) == 1 else f"Several<{real}, {len(results)}>"
        value = results[0] if len(results) == 1 else f"{{{{{', '.join(results)}}}}}"
        parameters = ", ".join(f"{real} argument{i}" for i in range(function.arity))
        manner = "INLINE" if calls <= _MOST_INLINED_CALLS else "CALLED"
        head = f"{manner} {returned} own_{function.name}({parameters}) {{"
        return "\n".join([head, *self.lines, f"    return {value};", "}\n"])

    def _declarations(self) -> list[str]:
        operations = list(self.program.operations())
        places = {
            "field": {x.label: x.row for x in self.arrays if x.place == "record"},
            "control": {x.detail[1]: x.detail[0] for x in operations if x.name == "control"},
        }
        lines = []
        for space, rows in places.items():
            ordered = sorted(rows.items(), key=lambda item: item[1])
            members = "".join(f"    constexpr int {name}_ = {row};\n" for name, row in ordered)
            lines.append(f"namespace {space} {{\n{members}}}")
        lines += [f"constexpr int {self.names[x]} = {row};" for x, row in self.scratch.items()]
        lines.append(f"constexpr int SCRATCH_ROWS = {self.scratch_rows};")
        singles = [x for x in self.arrays if (x.place, x.kind) == ("record", SINGLE)]
        visits = "".join(f"    visit({self.names[x]}, {x.size});\n" for x in singles)
        lines.append(f"template <class Visit>\nINLINE void each_single(Visit visit) {{\n{visits}}}")
        for table in self.program.tables():
            values = ", ".join(_literal(x, table.kind)[0] for x in table.values)
            # A device has only 64 kB of constant memory.
            space = "__constant__" if len(table.values) <= 256 else "__device__"
            lines.append(
                f"{space} const {_TYPES[table.kind]} {self.names[table]}[] = {{{values}}};"
            )
        for name, arity in {
            x.detail: len(x.args) for x in operations if x.name == "library"
        }.items():
            parameters, names = ("double x", "x") if arity == 1 else ("double x, double y", "x, y")
            lines.append(
                f"CALLED double library_{name}({parameters}) {{ return {name}({names}); }}"
            )
        return [*lines, ""]

    def _held_structure(self) -> str:
        stores_of_step = (x for x in walk(self.program.functions[-1].body) if x.name == "store")
        written = {slot.row for slot in map(fixed_slot, stores_of_step) if slot}
        members, loads, stores = "", "", ""
        for row, (field, _) in self.held.items():
            member, place = self._member(row), self._home(row)
            members += f"    {_TYPES[field.kind]} {member};\n"
            loads += f"        {member} = {place};\n"
            stores += f"        {place} = {member};\n" * (row in written)
        status = self._member(STATUS_ROW) if STATUS_ROW in self.held else "record[STATUS_ROW]"
        return (
            f"struct Held {{\n{members}"
            f"    INLINE void load(Column record) {{\n{loads}    }}\n"
            f"    INLINE void store(Column record) const {{\n{stores}    }}\n"
            f"    INLINE double status(Column record) const {{ return {status}; }}\n}};\n"
        )

    def text(self) -> str:
        calls = Counter(x.detail for x in self.program.operations() if x.name == "call")
        functions = [self._function(x, calls[x]) for x in self.program.functions]
        return "\n".join([*self._declarations(), self._held_structure(), *functions])
