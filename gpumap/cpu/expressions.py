"""Prints single operations as LLVM instructions on vectors, with one orbit in each lane."""

import struct
from collections.abc import Iterable
from typing import Any

from llvmlite import binding

from gpumap.trace.operations import (
    FLAG,
    INDEX,
    REAL,
    SINGLE,
    TRUTH,
    Array,
    Operation,
    Program,
    Subroutine,
)

_INSTRUCTIONS = {
    "add": "fadd", "mul": "fmul", "div": "fdiv", "neg": "fneg", "and": "and", "or": "or",
    "less": "fcmp olt", "less_equal": "fcmp ole", "equal": "fcmp oeq",
    "index_add": "add nsw", "index_sub": "sub nsw", "index_mul": "mul nsw", "index_div": "udiv",
    "index_less": "icmp slt",
}  # fmt: skip
_INTRINSICS = {"fma": "fma", "abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}

# Helpers that visit the lanes of `%only`. `$V` is a vector of doubles, `$M` one of flags.
_LANE_BY_LANE = """
define internal $V @{name}({parameters}) nounwind {attributes} {{
entry:
  %every = bitcast $M %only to i$W
  br label %next
next:
  %left = phi i$W [%every, %entry], [%later, %visit]
  %before = phi $V [zeroinitializer, %entry], [%after, %visit]
  %more = icmp ne i$W %left, 0
  br i1 %more, label %visit, label %done
visit:
  %lane = call i$W @llvm.cttz.i$W(i$W %left, i1 true)
{body}
  %after = insertelement $V %before, double %found, i$W %lane
  %lower = sub i$W %left, 1
  %later = and i$W %left, %lower
  br label %next, !llvm.loop !1
done:
  ret $V %before
}}
"""
_AT_OWN_PLACE = """
  %row = extractelement $V %rows, i$W %lane
  %column = extractelement $V %columns, i$W %lane
  %i = fptosi double %row to i64
  %j = fptosi double %column to i64
  %start = mul i64 %i, %count
  %offset = add i64 %start, %j
  %place = getelementptr double, double* %records, i64 %offset
  {move}"""
_PLACE = "double* %records, i64 %count, $V %rows, $V %columns, $M %only"
_TILE_HELPERS = {
    "gather": (_PLACE, "%found = load double, double* %place"),
    "scatter": (
        _PLACE + ", $V %values",
        "%found = extractelement $V %values, i$W %lane\n  store double %found, double* %place",
    ),
}

_HAS_SPLAT = binding.llvm_version_info >= (19,)
"""Whether a vector of equal constants has a short form, which is quicker to parse."""
_SCALARS: dict[str | None, tuple[str, int]] = {REAL: ("double", 64), SINGLE: ("float", 32)}


def double_literal(value: float) -> str:
    return f"0x{struct.unpack('Q', struct.pack('d', value))[0]:016X}"


def element_type(kind: str) -> str:
    return "i64" if kind == INDEX else _SCALARS[kind][0]


class LlvmExpressions:
    """The workspace holds the lanes' records, and then the shared arrays."""

    def __init__(self, program: Program, width: int, wide_flags: bool = False) -> None:
        """`wide_flags` is for doubles on a processor without mask registers."""
        self.program = program
        self.width = width
        self.masks: dict[Operation, str] | None = {} if wide_flags else None
        self.vector = f"<{width} x double>"
        self.types: dict[str | None, str] = {
            x: f"<{width} x {name}>" for x, (name, _) in _SCALARS.items()
        }
        self.types |= {FLAG: f"<{width} x i1>", INDEX: "i64", TRUTH: "i1"}
        self.arrays = program.arrays()
        fields = [array for array in self.arrays if array.place == "record"]
        self.slots = max((array.row + array.size for array in fields), default=0)
        self.offsets = {array: array.row for array in fields}
        for array in self.arrays:
            if array.place == "shared":
                self.offsets[array] = self.slots
                self.slots += array.size
        self.tables = {table: f"@table{i}" for i, table in enumerate(program.tables())}
        self.helpers = {"cttz": f"declare i{width} @llvm.cttz.i{width}(i{width}, i1)"}
        self.names: dict[Operation | Array, str] = {}
        self.pieces: dict[Operation, list[str]] = {}
        """The values of the operations that take several: see `_addresses` and `_pairs`."""
        self.lines: list[str] = []

    def _filled(self, element: str) -> str:
        if _HAS_SPLAT:
            return f"splat ({element})"
        return "<" + ", ".join([element] * self.width) + ">"

    def _value(self, operation: Operation) -> str:
        if operation not in self.names:
            value = operation.detail
            plain = double_literal(value) if operation.kind in _SCALARS else str(value).lower()
            element = {REAL: "double", SINGLE: "float", FLAG: "i1"}.get(str(operation.kind))
            self.names[operation] = self._filled(f"{element} {plain}") if element else plain
        return self.names[operation]

    def _typed(self, *operations: Operation) -> str:
        return ", ".join([f"{self.types[x.kind]} {self._value(x)}" for x in operations])

    def _new(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def _broadcast(self, scalar: str, kind: str = REAL) -> str:
        vector = self.types[kind]
        mask = f"<{self.width} x i32> zeroinitializer"
        first = self._new(f"insertelement {vector} undef, {_SCALARS[kind][0]} {scalar}, i32 0")
        return self._new(f"shufflevector {vector} {first}, {vector} undef, {mask}")

    def _address(self, array: Array, index: Operation) -> str:
        kind = self.types[array.kind]
        base = self.names.get(array)
        offset = self._value(index)
        if base is None:  # Singles fill half of each slot.
            if index.name == "constant":
                offset = str(index.detail + self.offsets[array])
            else:
                offset = self._new(f"add nsw i64 {offset}, {self.offsets[array]}")
            address = self._new(
                f"getelementptr inbounds {self.vector}, {self.vector}* %slots, i64 {offset}"
            )
            if kind != self.vector:
                address = self._new(f"bitcast {self.vector}* {address} to {kind}*")
        else:
            address = self._new(f"getelementptr inbounds {kind}, {kind}* {base}, i64 {offset}")
        size = _SCALARS[array.kind][1] // 8 * self.width if array.kind in _SCALARS else 8
        return f"{kind}* {address}, align {size}"

    def _helper(self, name: str, parameters: str, body: str, attributes: str = "") -> None:
        text = _LANE_BY_LANE.format(
            name=name, parameters=parameters, body=body, attributes=attributes
        )
        for mark, meaning in (("$V", self.vector), ("$M", self.types[FLAG]), ("$W", self.width)):
            text = text.replace(mark, str(meaning))
        self.helpers[name] = text

    def _library(self, name: str, args: tuple[Operation, ...]) -> str:
        places = range(len(args))
        scalars = ", ".join(f"double %x{i}" for i in places)
        self.helpers[name] = f"declare double @{name}({scalars})"
        body = "".join(f"  %x{i} = extractelement $V %all{i}, i$W %lane\n" for i in places)
        # The optimiser would turn pow(2, x) into exp2(x), which the library may round otherwise.
        attribute = " nobuiltin" if name == "pow" else ""
        body += f"  %found = call double @{name}({scalars}){attribute}"
        parameters = "".join(f"$V %all{i}, " for i in places) + "$M %only"
        self._helper(f"each_{name}", parameters, body, "noinline")
        every = f"{self.types[FLAG]} {self._filled('i1 true')}"
        return self._new(f"call {self.vector} @each_{name}({self._typed(*args)}, {every})")

    def _array_in(self, control: int) -> str:
        slot = self._new(f"getelementptr double, double* %controls, i64 {control}")
        slot = self._new(f"bitcast double* {slot} to double**")
        return self._new(f"load double*, double** {slot}")

    def _run_at(self, first: Operation, control: int | None) -> str:
        array = "%records" if control is None else self._array_in(control)
        address = self._new(f"getelementptr double, double* {array}, {self._typed(first)}")
        return (
            f"{self.vector}* {self._new(f'bitcast double* {address} to {self.vector}*')}, align 8"
        )

    def _addresses(self, offsets: Operation, control: int) -> list[str]:
        """Return each lane's address in a table."""
        table = self._array_in(control)
        every = f"<{self.width} x i64>"
        whole = self._new(f"fptosi {self._typed(offsets)} to {every}")
        lanes = (self._new(f"extractelement {every} {whole}, i32 {i}") for i in range(self.width))
        return [self._new(f"getelementptr double, double* {table}, i64 {x}") for x in lanes]

    def _shuffle(self, size: int, first: str, second: str, picks: Iterable[int]) -> str:
        mask = [f"i32 {i}" for i in picks]
        given = f"<{size} x double>"
        operands = f"{given} {first}, {given} {second}, <{len(mask)} x i32> <{', '.join(mask)}>"
        return self._new(f"shufflevector {operands}")

    def _pairs(self, place: Operation, offset: int) -> list[str]:
        """Return the even lanes' pairs side by side, and the odd lanes'. One shuffle then gives
        either half, which makes this much faster than the processor's gather."""
        found = []
        size = 2
        for address in self.pieces[place]:
            address = self._new(f"getelementptr double, double* {address}, i64 {offset}")
            address = self._new(f"bitcast double* {address} to <2 x double>*")
            found.append(self._new(f"load <2 x double>, <2 x double>* {address}, align 8"))
        found = found[::2] + found[1::2]
        while len(found) > 2:
            found = [self._shuffle(size, *x, range(2 * size)) for x in zip(found[::2], found[1::2])]
            size *= 2
        return found

    def _half(self, pair: Operation, which: int) -> str:
        picks = (i // 2 * 2 + which + i % 2 * self.width for i in range(self.width))
        even, odd = self.pieces[pair]
        return self._shuffle(self.width, even, odd, picks)

    def _as_bits(self, operation: Operation, steps: Any) -> tuple[str, str]:
        """The type and the value."""
        one = f"i{_SCALARS[operation.kind][1]}"
        every = f"<{self.width} x {one}>"
        bits = self._new(f"bitcast {self._typed(operation)} to {every}")
        for instruction, operand in steps:
            bits = self._new(f"{instruction} {every} {bits}, {self._filled(f'{one} {operand}')}")
        return every, bits

    def _intrinsic(self, name: str, kind: str | None, values: list[str]) -> str:
        vector = self.types[kind]
        called = f"{vector} @llvm.{name}.v{self.width}f{_SCALARS[kind][1]}"
        self.helpers[called] = f"declare {called}({', '.join([vector] * len(values))})"
        return self._new(f"call {called}({', '.join(f'{vector} {x}' for x in values)})")

    def _returned(self, function: Subroutine) -> str:
        kinds = [self.types[x.kind] for x in function.results]
        return "void" if not kinds else kinds[0] if len(kinds) == 1 else f"{{{', '.join(kinds)}}}"

    def _expression(self, operation: Operation) -> str:
        name, args, detail = operation.name, operation.args, operation.detail
        vector = self.types.get(operation.kind, self.vector)
        if name in _INSTRUCTIONS:
            operands = [self._typed(args[0]), *map(self._value, args[1:])]
            return self._new(f"{_INSTRUCTIONS[name]} {', '.join(operands)}")
        if name in _INTRINSICS:
            return self._intrinsic(
                _INTRINSICS[name], operation.kind, [self._value(x) for x in args]
            )
        match name:
            case "load":
                return self._new(f"load {self.types[detail.kind]}, {self._address(detail, *args)}")
            case "select":
                chosen = self._new(f"select {self._typed(*args)}")
                if args[2].name != "load":
                    return chosen
                # Without this LLVM would make a masked store, on which the next load has to wait.
                return self._intrinsic("arithmetic.fence", operation.kind, [chosen])
            case "not":
                ones = self._filled("i1 true") if operation.kind == FLAG else "true"
                return self._new(f"xor {self._typed(*args)}, {ones}")
            case "any":
                mask = self._new(f"bitcast {self._typed(*args)} to i{self.width}")
                return self._new(f"icmp ne i{self.width} {mask}, 0")
            case "bits":
                every, bits = self._as_bits(args[0], detail)
                return self._new(f"bitcast {every} {bits} to {vector}")
            case "bit_is_set":
                every, bit = self._as_bits(args[0], [("and", 1 << detail)])
                return self._new(f"icmp ne {every} {bit}, zeroinitializer")
            case "convert":
                change = "fpext" if operation.kind == REAL else "fptrunc"
                return self._new(f"{change} {self._typed(*args)} to {vector}")
            case "to_real":
                return self._broadcast(self._new(f"sitofp {self._typed(*args)} to double"))
            case "to_index":
                called = f"i{self.width} @llvm.cttz.i{self.width}"
                mask = self._new(f"bitcast {self._typed(args[1])} to i{self.width}")
                lane = self._new(f"call {called}(i{self.width} {mask}, i1 true)")
                value = self._new(f"extractelement {self._typed(args[0])}, i{self.width} {lane}")
                return self._new(f"fptosi double {value} to i64")
            case "argument":
                return f"%{detail}" if isinstance(detail, str) else f"%argument{detail}"
            case "control":
                place = self._new(f"getelementptr double, double* %controls, i64 {detail[0]}")
                return self._broadcast(self._new(f"load double, double* {place}"))
            case "lookup":
                one = element_type(detail.kind)
                kind = f"[{len(detail.values)} x {one}]"
                table = f"{kind}, {kind}* {self.tables[detail]}"
                place = self._new(f"getelementptr {table}, i64 0, {self._typed(*args)}")
                value = self._new(f"load {one}, {one}* {place}")
                return value if detail.kind == INDEX else self._broadcast(value, detail.kind)
            case "load_run":
                return self._new(f"load {self.vector}, {self._run_at(args[0], detail)}")
            case "half":
                return self._half(args[0], detail)
            case "library":
                return self._library(detail, args)
            case "call":
                called = f"{self._returned(detail)} @own_{detail.name}"
                return self._new(f"call {called}({self._typed(*args)})")
            case "result":
                made = f"{self._returned(args[0].detail)} {self._value(args[0])}"
                return self._new(f"extractvalue {made}, {detail}")
        parameters, move = _TILE_HELPERS[name]
        self._helper(name, parameters, _AT_OWN_PLACE.format(move=move))
        tile = "double* %records, i64 %count"
        return self._new(f"call {vector} @{name}({tile}, {self._typed(*args)})")

    def _wide_flag(self, operation: Operation, masks: dict[Operation, str]) -> str:
        """Do logic on flags that fill whole lanes. Left to itself, LLVM would pack and unpack
        them at each use."""
        name = operation.name
        every = f"<{self.width} x i64>"
        if name in ("and", "or", "not"):
            operands = [*(masks[x] for x in operation.args), self._filled("i64 -1")][:2]
            instruction = "xor" if name == "not" else name
            masks[operation] = self._new(f"{instruction} {every} {', '.join(operands)}")
            return self._new(f"icmp slt {every} {masks[operation]}, zeroinitializer")
        flag = self._expression(operation)
        mask = self._new(f"sext {self.types[FLAG]} {flag} to {every}")
        mask = self._new(f"bitcast {every} {mask} to {self.vector}")
        hidden = self._intrinsic("arithmetic.fence", REAL, [mask])
        masks[operation] = self._new(f"bitcast {self.vector} {hidden} to {every}")
        return flag
