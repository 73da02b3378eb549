"""Prints a program as an LLVM module: its functions, with their loops and branches."""

from gpumap.cpu.expressions import LlvmExpressions, double_literal, element_type
from gpumap.cpu.machine_code import ENTRY_POINT
from gpumap.trace.operations import (
    FLAG,
    INDEX,
    Operation,
    Program,
    Subroutine,
)

_ARGUMENTS = (
    "double* noalias %workspace, double* noalias %records, double* noalias %controls, "
    "i64 %count, i64 %budget"
)
_MOST_INLINED_CALLS = 48
"""A function that is called from more places stays a function, which keeps compiling quick."""

# It makes no instruction, but LLVM must then read the workspace again. See `Trace.block`.
_FORGET = 'call void asm sideeffect "", "r,~{memory}"(double* %workspace)'
# Kernels choose what to unroll. LLVM's own unrolling only costs compile time and cache.
_METADATA = """
!0 = !{!"llvm.loop.unroll.disable"}
!1 = distinct !{!1, !0}
!2 = !{!"branch_weights", i32 1, i32 99}
"""


class LlvmPrinter(LlvmExpressions):
    def __init__(self, program: Program, width: int, wide_flags: bool = False) -> None:
        super().__init__(program, width, wide_flags)
        self.exits: list[str] = []
        self.loops = 0
        self.has_workspace = False

    def _branch(
        self, condition: str, if_set: str, otherwise: str, then: str, tail: str = ""
    ) -> None:
        self.lines += [f"br i1 {condition}, label %{if_set}, label %{otherwise}{tail}", f"{then}:"]

    def _loop(self, operation: Operation, label: str) -> None:
        self.lines += [f"br label %{label}", f"{label}:", f"br label %{label}.top", f"{label}.top:"]
        if operation.name == "loop":
            start, stop = map(self._value, operation.args)
            sources = f"[{start}, %{label}], [%{label}.next, %{label}.back]"
            index = self.names[operation] = self._new(f"phi i64 {sources}")
            more = self._new(f"icmp slt i64 {index}, {stop}")
            self._branch(more, f"{label}.body", f"{label}.end", f"{label}.body")
            self.lines.append(f"%{label}.next = add nsw i64 {index}, 1")
        else:
            self.exits.append(f"{label}.end")
        self._block(operation.body or [])
        if operation.name == "repeat":
            self.exits.pop()
        self.loops += 1
        self.lines += [f"br label %{label}.back", f"{label}.back:"]
        self.lines += [f"br label %{label}.top, !llvm.loop !{2 + self.loops}", f"{label}.end:"]

    def _block(self, body: list[Operation]) -> None:
        for operation in body:
            args = operation.args
            label = f"b{len(self.lines)}"
            match operation.name:
                case "store":
                    address = self._address(operation.detail, args[0])
                    self.lines.append(f"store {self._typed(args[1])}, {address}")
                case "store_run":
                    address = self._run_at(args[0], None)
                    self.lines.append(f"store {self._typed(args[1])}, {address}")
                case "when":
                    is_rare = operation.detail
                    weights = ", !prof !2" if is_rare else ""
                    self._branch(self._value(*args), label, f"{label}.end", label, weights)
                    if is_rare and self.has_workspace:
                        self.lines.append(_FORGET)
                    self._block(operation.body or [])
                    self.lines += [f"br label %{label}.end", f"{label}.end:"]
                case "repeat" | "loop":
                    self._loop(operation, label)
                case "leave_if":
                    self._branch(self._value(*args), self.exits[-1], label, label)
                case "run":
                    arguments = _ARGUMENTS.replace(" noalias", "")
                    self.lines.append(f"call void @own_{operation.detail.name}({arguments})")
                case "place":
                    self.pieces[operation] = self._addresses(args[0], operation.detail)
                case "pair":
                    self.pieces[operation] = self._pairs(args[0], operation.detail)
                case _ if operation.kind == FLAG and self.masks is not None:
                    self.names[operation] = self._wide_flag(operation, self.masks)
                case _:
                    self.names[operation] = self._expression(operation)

    def _function(self, function: Subroutine, calls: int) -> str:
        self.lines = []
        self.has_workspace = not function.results
        if function.results:
            parameters = ", ".join(
                f"{self.types[function.results[0].kind]} %argument{i}"
                for i in range(function.arity)
            )
        else:
            parameters = _ARGUMENTS
            self.lines.append(f"%slots = bitcast double* %workspace to {self.vector}*")
        for array, accesses in self.arrays.items():
            if array.place == "local" and accesses[0][0] is function:
                kind = self.types[array.kind]
                whole = self._new(f"alloca [{array.size} x {kind}], align {8 * self.width}")
                self.names[array] = self._new(
                    f"bitcast [{array.size} x {kind}]* {whole} to {kind}*"
                )
        self._block(function.body)
        returned = self._returned(function)
        value = "undef" if function.results else ""
        for place, result in enumerate(function.results):
            inserted = f"insertvalue {returned} {value}, {self._typed(result)}, {place}"
            value = self._new(inserted) if len(function.results) > 1 else self._value(result)
        if function is self.program.functions[-1]:
            head = f"void @{ENTRY_POINT}({parameters})"
        else:
            inlined = function.results and calls <= _MOST_INLINED_CALLS
            attribute = "alwaysinline" if inlined else "noinline"
            head = f"internal {returned} @own_{function.name}({parameters}) {attribute}"
        body = "\n".join([*self.lines, f"ret {returned} {value}"])
        return f"define {head} nounwind {{\nentry:\n{body}\n}}"

    def text(self) -> str:
        called = [x.detail for x in self.program.operations() if x.name == "call"]
        functions = [self._function(x, called.count(x)) for x in self.program.functions]
        tables = []
        for table, name in self.tables.items():
            one = element_type(table.kind)
            literal = str if table.kind == INDEX else double_literal
            values = ", ".join(f"{one} {literal(value)}" for value in table.values)
            tables.append(f"{name} = internal constant [{len(table.values)} x {one}] [{values}]")
        loops = [f"!{i} = distinct !{{!{i}, !0}}" for i in range(3, 3 + self.loops)]
        return "\n".join([*tables, *self.helpers.values(), *functions, _METADATA, *loops])
