"""Executes the PTX that NVRTC makes: it is translated to C, one statement for each instruction.

Threads run one after another, which is right as the kernels have no operation across a warp. The
meaning of each instruction is that of NVIDIA's PTX ISA manual. An instruction or a modifier that is
not listed here is refused, so that nothing is executed by guess.
"""

import ctypes
import re
from collections import Counter

CLASSES = (
    "fp64",
    "fp64 div and sqrt",
    "fp32",
    "integer and moves",
    "global memory",
    "other memory",
    "control",
)
_HEAD = r"""
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef uint64_t u64; typedef uint32_t u32; typedef uint16_t u16; typedef uint8_t u8;
typedef int64_t s64; typedef int32_t s32; typedef int16_t s16; typedef int8_t s8;
typedef double f64; typedef float f32;
#define HELPER static inline __attribute__((always_inline))
HELPER f64 as_f64(u64 bits) { f64 x; memcpy(&x, &bits, 8); return x; }
HELPER f32 as_f32(u32 bits) { f32 x; memcpy(&x, &bits, 4); return x; }
HELPER u64 of_f64(f64 x) { u64 bits; memcpy(&bits, &x, 8); return bits; }
HELPER u64 of_f32(f32 x) { u32 bits; memcpy(&bits, &x, 4); return bits; }
HELPER f32 flushed(f32 x) { u32 b = of_f32(x); return as_f32(b & 0x7f800000 ? b : b & 0x80000000); }
HELPER s64 clamped(f64 x, f64 edge, s64 for_nan) {
    return x != x ? for_nan
        : x >= edge ? (s64)((u64)edge - 1) : x <= -edge ? (s64)-edge : (s64)x;
}
static __thread u64 r_ctaid_x, r_ntid_x, r_tid_x;
u64 executed[8];
"""
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDERS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_ROUNDINGS = {"rmi": "floor", "rpi": "ceil", "rni": "rint", "rzi": "trunc"}
_ON_FLOATS = {
    "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}", "neg": "-{0}",
    "rcp": "1 / {0}", "fma": "fma{f}({0}, {1}, {2})", "abs": "fabs{f}({0})", "sqrt": "sqrt{f}({0})",
    "min": "fmin{f}({0}, {1})", "max": "fmax{f}({0}, {1})", "copysign": "copysign{f}({1}, {0})",
}  # fmt: skip
_ON_INTEGERS = {
    "add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "mad": "{0} * {1} + {2}",
    "div": "{0} / {1}", "rem": "{0} % {1}", "neg": "-{0}", "and": "{0} & {1}", "or": "{0} | {1}",
    "xor": "{0} ^ {1}", "not": "~{0}", "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}", "abs": "{0} < 0 ? -{0} : {0}",
}  # fmt: skip
_TYPE = re.compile(r"[busf](8|16|32|64)|pred")
_HARMLESS = {"rn", "ftz", "lo", "uni", "global", "const", "param", "local", "nc", "to", "v2", "v4"}


def _name(word):
    return re.sub(r"[$.]", "_", word.replace("%", "r_"))


def _listed(text):
    """Split at the commas that stand outside braces and brackets."""
    return [x.strip() for x in re.findall(r"(?:\{.*?\}|\(.*?\)|[^,])+", text) if x.strip()]


class _Instruction:
    def __init__(self, text):
        self.text = text
        self.guard, words, operands = re.match(r"(?:@(\S+) )?(\S+) ?(.*)", text).groups()
        self.name, *words = words.split(".")
        types = [x for x in words if _TYPE.fullmatch(x)]
        self.types = [x.replace("b", "u").replace("pred", "u8") for x in types]
        self.is_logic = types == ["pred"]
        self.modifiers = [x for x in words if x not in types and x not in _HARMLESS]
        self.may_be_global = not {"const", "param", "local"} & set(words)
        self.flushes, self.operands = "ftz" in words, _listed(operands)

    def read(self, operand, kind):
        if operand[0] == "!":
            return f"(!{self.read(operand[1:], kind)})"
        if re.match("0[dDfF][0-9A-Fa-f]{8}", operand):
            bits = f"0x{operand[2:]}ULL"
        elif re.match(r"-?\d", operand):
            bits = operand.rstrip("U") + "ULL"
        else:
            bits = f"(u64){_name(operand)}"
        if kind == "f32" and self.flushes:
            return f"flushed(as_f32({bits}))"
        return f"as_{kind}({bits})" if kind[0] == "f" else f"(({kind}){bits})"

    def write(self, operand, kind, value):
        value = f"flushed({value})" if kind == "f32" and self.flushes else value
        bits = f"of_{kind}({value})" if kind[0] == "f" else f"({kind})({value})"
        return "" if operand == "_" else f"{_name(operand)} = {bits};"

    def _memory(self):
        kind, is_load = self.types[0], self.name == "ld"
        values, address = self.operands if is_load else self.operands[::-1]
        base, _, offset = address[1:-1].partition("+")
        moves = [f"char* at = (char*){self.read(base, 'u64')} + ({offset or 0}); {kind} x;"]
        for i, value in enumerate(_listed(values.strip("{}"))):
            place = f"at + {i} * sizeof x"
            load = f"memcpy(&x, {place}, sizeof x); {self.write(value, kind, 'x')}"
            store = f"x = {self.read(value, kind)}; memcpy({place}, &x, sizeof x);"
            moves.append(load if is_load else store)
        return "{" + " ".join(moves) + "}"

    def _move(self):
        (target, source), kind = self.operands, self.types[0]
        if "{" not in target + source:
            return self.write(target, kind, self.read(source, kind))
        parts = _listed((target if "{" in target else source).strip("{}"))
        size = int(kind[1:]) // len(parts)
        if "{" in target:
            whole = self.read(source, kind)
            return "".join(
                self.write(x, f"u{size}", f"{whole} >> {i * size}") for i, x in enumerate(parts)
            )
        pieces = (f"(u64){self.read(x, f'u{size}')} << {i * size}" for i, x in enumerate(parts))
        return self.write(target, kind, " | ".join(pieces))

    def _conversion(self):
        to, given = self.types
        value = self.read(self.operands[1], given)
        for modifier in self.modifiers:
            value = f"{_ROUNDINGS[modifier]}({value})"
        if given[0] == "f" and to[0] != "f":
            edge = {"s32": "0x1p31", "s64": "0x1p63"}[to]
            # NaN gives the least integer, unless both types have 32 bits.
            for_nan = 0 if (given, to) == ("f32", "s32") else f"(s64)-{edge}"
            value = f"clamped({value}, {edge}, {for_nan})"
        return self.write(self.operands[0], to, f"({to}){value}")

    def _comparison(self):
        (order,), kind = self.modifiers or ["lo"], self.types[0]
        a, b = (self.read(x, kind) for x in self.operands[1:])
        if kind[0] != "f":
            return self.write(self.operands[0], "u8", f"{a} {_ORDERS[order]} {b}")
        unordered = f"isunordered({a}, {b})"
        tests = {"nan": unordered, "num": f"!{unordered}"}
        tests |= {x: f"!{unordered} && {a} {sign} {b}" for x, sign in _ORDERS.items()}
        tests |= {f"{x}u": f"{unordered} || {a} {sign} {b}" for x, sign in _ORDERS.items()}
        return self.write(self.operands[0], "u8", tests[order])

    def _on_bits(self, values):
        kind = self.types[0]
        size, shift = int(kind[1:]), self.read(self.operands[2], "u32")
        if self.name == "bfe" and kind[0] == "u":
            return f"({values[0]} >> {shift}) & ((1ULL << {values[2]}) - 1)"
        if self.name == "bfi":
            mask = f"(((1ULL << {values[3]}) - 1) << {values[2]})"
            return f"({values[1]} & ~{mask}) | (({values[0]} << {values[2]}) & {mask})"
        sign = {"shl": "<<", "shr": ">>"}[self.name]
        beyond = f"{values[0]} >> {size - 1}" if (sign, kind[0]) == (">>", "s") else "0"
        return f"{shift} >= {size} ? {beyond} : {values[0]} {sign} {shift}"

    def _arithmetic(self):
        kind, (target, *operands) = self.types[0], self.operands
        values = [self.read(x, kind) for x in operands]
        if self.modifiers == ["wide"]:
            kind = kind[0] + str(2 * int(kind[1:]))
            values = [f"({kind}){x}" for x in values[:2]] + [
                self.read(x, kind) for x in operands[2:]
            ]
        elif self.modifiers == ["hi"] and self.name == "mul":
            wide = "unsigned __int128" if kind[0] == "u" else "__int128"
            return self.write(target, kind, f"({wide}){values[0]} * {values[1]} >> {kind[1:]}")
        elif self.modifiers:
            raise KeyError(self.modifiers)
        if self.name == "selp":
            value = f"{self.read(operands[2], 'u8')} ? {values[0]} : {values[1]}"
        elif kind[0] == "f":
            value = _ON_FLOATS[self.name].format(*values, f="f" if kind == "f32" else "")
        elif self.name in _ON_INTEGERS:
            value = _ON_INTEGERS[self.name].format(*values)
        else:
            value = self._on_bits(values)
        return self.write(target, kind, f"({value}) & 1" if self.is_logic else value)

    def _call(self):
        function = next(x for x in self.operands if x[0] != "(")
        if function.startswith("__internal"):
            raise KeyError(function)
        arrays = (x for group in self.operands if group[0] == "(" for x in _listed(group[1:-1]))
        return f"{_name(function)}({', '.join(map(_name, arrays))});"

    def statement(self, may_trap):
        kinds = {
            "bra": lambda: f"goto {_name(self.operands[0])};",
            "ret": lambda: "return;",
            "call": self._call,
            "cvt": self._conversion,
            "setp": self._comparison,
            **dict.fromkeys(("ld", "st"), self._memory),
            **dict.fromkeys(("mov", "cvta"), self._move),
        }
        try:
            code = kinds.get(self.name, self._arithmetic)()
        except (KeyError, ValueError, IndexError):
            if not may_trap:
                raise NotImplementedError(f"unknown PTX: {self.text}") from None
            code = "__builtin_trap();"
        return f"if ({self.read(self.guard, 'u8')}) {{{code}}}" if self.guard else code

    @property
    def kind(self):
        """Its place in CLASSES. A GPU selects and negates doubles without its FP64 unit."""
        if self.name in ("bra", "ret", "call"):
            return 6
        if self.name in ("ld", "st"):
            return 4 if self.may_be_global else 5
        if self.name not in ("mov", "selp", "neg", "abs", "copysign"):
            if "f64" in self.types:
                return int(self.name in ("div", "rcp", "sqrt"))
            if "f32" in self.types:
                return 2
        return 3


def _declaration(text):
    if text.startswith(".reg"):
        names = []
        for word in _listed(re.sub(r"\.reg ?\.\w+", "", text)):
            stem, _, count = word.rstrip(">").partition("<")
            names += [f"{stem}{i}" for i in range(int(count))] if count else [stem]
        return f"u64 {', '.join(map(_name, names))};"
    size, name, count, values = re.search(
        r"\.[busf](\d+) (\S+?)(?:\[(\d+)\])?(?: = (.*))?$", text
    ).groups()
    start = f" = {{{re.sub('0[dDfF]', '0x', values.strip('{}'))}}}" if values else ""
    storage = "static " if text.startswith((".global", ".const")) else ""
    return f"{storage}_Alignas(16) u{size} {_name(name)}[{count or 1}]{start};"


def _body(text, is_rarely_reached):
    """Each stretch of code without a label or a branch counts its instructions at once."""
    lines, counts = [], Counter()

    def count():
        lines.extend(f"executed[{kind}] += {number};" for kind, number in counts.items())
        counts.clear()

    for label, brace, words in re.findall(r"\s*(?:([$\w]+):|([{}])|([^;]+);)", text):
        if label:
            count()
            lines.append(f"{_name(label)}:;")
        elif brace:
            lines.append(brace)
        elif (words := " ".join(words.split())).startswith("."):
            lines += [] if words.startswith(".pragma") else [_declaration(words)]
        else:
            instruction = _Instruction(words)
            counts[instruction.kind] += 1
            if instruction.name in ("bra", "ret"):
                count()
            lines.append(instruction.statement(is_rarely_reached))
    return "\n".join(lines)


def _in_the_c_library(function, parameters):
    """Only extreme arguments reach CUDA's own functions, and gpumap does not promise their bits.

    Returns None for any other function, and for one whose constant argument NVRTC has folded in.
    """
    if not (mangled := re.fullmatch(r"_Z(\d+)(library_\w+)", function)):
        return None
    name, kinds = mangled[2][8 : int(mangled[1])], mangled[2][int(mangled[1]) :]
    arguments = [f"*(f64*){x}" for x in parameters[1:]]
    is_whole = len(kinds) == len(arguments)
    return f"*(f64*){parameters[0]} = {name}({', '.join(arguments)});" if is_whole else None


def translate(ptx):
    """Return C source, and for each kernel the sizes of its parameters."""
    ptx = re.sub(
        r"//.*|\0|^\.(version|target|address_size|maxntid|minnctapersm) .*", "", ptx, flags=re.M
    )
    pattern = r"^(?:\.\w+ )?\.(func|entry)([^{;]*)(?:;|\{(.*?)^\})"
    outside = re.sub(pattern, "", ptx, flags=re.M | re.S)
    parts = [_HEAD, *(_declaration(x.strip()) for x in outside.split(";") if x.strip())]
    sizes = {}
    for kind, head, body in re.findall(pattern, ptx, flags=re.M | re.S):
        function = _name(re.match(r"\s*(?:\(.*?\))?\s*([$\w]+)", head)[1])
        found = re.findall(r"\.param[^,)]*?\.[busf](\d+)[^,)]*?([$\w]+)(?:\[\d+\])?\s*[,)]", head)
        parameters = [_name(name) for _, name in found]
        if function.startswith("__internal"):  # Only CUDA's own library calls these.
            continue
        signature = f"static void {function}({', '.join(f'void* {x}' for x in parameters)})"
        if body:
            body = _in_the_c_library(function, parameters) or _body(body, "library_" in function)
        parts.append(f"{signature} {{\n{body}\n}}" if body else f"{signature};")
        if kind == "entry":
            sizes[function] = [int(size) // 8 for size, _ in found]
            given = ", ".join(f"arguments[{i}]" for i in range(len(found)))
            parts.append(
                f"void launch_{function}(unsigned blocks, unsigned threads, void** arguments) {{\n"
                "r_ntid_x = threads;\n"
                "for (r_ctaid_x = blocks; r_ctaid_x-- > 0;) for (r_tid_x = threads; r_tid_x-- > 0;)"
                f" {function}({given});\n}}"
            )
    return "\n".join(parts), sizes


def take_counts(library):
    """How many instructions of each class the library has executed since this was last asked."""
    counters = (ctypes.c_uint64 * len(CLASSES)).in_dll(library, "executed")
    counts, counters[:] = dict(zip(CLASSES, counters)), [0] * len(CLASSES)
    return counts
