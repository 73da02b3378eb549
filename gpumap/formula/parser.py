"""A recursive-descent parser over a whitelist. No text ever reaches Python's evaluator."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

from gpumap.errors import InputError, quoted, suggestion
from gpumap.formula import arrays, graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.functions import FUNCTIONS, RESERVED, Function, usual_name
from gpumap.formula.graph import Node
from gpumap.formula.removable import without_zero_over_zero
from gpumap.formula.simplify import simplify
from gpumap.formula.tokens import RAISED, Token, tokenize
from gpumap.formula.units import usual_spelling

MAX_NESTING = 60
_MAX_DIGITS = 400
_COMPARISONS = ("<", ">", "<=", ">=")
_LIBRARIES = ("np", "numpy", "math")
_LIBRARY_CONSTANTS = {
    "pi": graph.PI,
    "e": Node("exp", (graph.ONE,)),
    "tau": graph.scaled(2, graph.PI),
}
Names = Mapping[str, Node | Function]


def parse_unsimplified(text: str, names: Names, may_stay_open: bool = False) -> Node:
    """A formula or a condition, for use within others. One that `may_stay_open` may leave an index
    to those."""
    parser = _Parser(text, names)
    node = parser.finish(parser.value())
    waits = node.uses("placeholder") or arrays.OWN_INDEX.value in node.symbols
    return node if may_stay_open and waits else _finite(arrays.written_out(node))


@lru_cache(maxsize=512)
def _finished(node: Node) -> Node:
    if node.uses("body"):
        raise InputError("a body's name serves in distance(b, c), and in names such as x_b")
    return simplify([_finite(arrays.written_out(node))])[0]


def parse(text: str, names: Names) -> Node:
    """The graph of a formula whose only free names are `names`."""
    parser = _Parser(text, names)
    return _finished(parser.finish(parser.sum()))


def parse_for_components(text: str, names: Names, places: Sequence[int], count: int) -> list[Node]:
    """The graphs of an array's formula, for some of its `count` components."""
    parser = _Parser(text, names)
    nodes = arrays.for_components(parser.finish(parser.sum()), places, count)
    return simplify(list(map(_finite, nodes)))


def parse_condition(text: str, names: Names) -> Node:
    """The graph of comparisons joined by `and` and `or`: 1 where they hold, else 0."""
    parser = _Parser(text, names)
    return _finished(parser.finish(parser.alternatives()))


def _is_condition(node: Node) -> bool:
    is_negation = node.op == "sum" and node.value == (1, (-1,)) and node.args[0].op == "less"
    return node.op in graph.LOGIC or is_negation


def _number(text: str) -> Node:
    mantissa, _, exponent = text.lower().replace("d", "e").partition("e")
    if len(text) > _MAX_DIGITS or abs(int(exponent or 0)) > _MAX_DIGITS:
        raise InputError(f"the number {quoted(text)} is out of range: the limit is 1e308")
    return graph.const(Fraction(mantissa) * Fraction(10) ** int(exponent or 0))


def _compare(operator: str, left: Node, right: Node) -> Node:
    strict = Node("less", (left, right) if operator in ("<", ">=") else (right, left))
    return strict if len(operator) == 1 else graph.difference(graph.ONE, strict)


def _finite(node: Node) -> Node:
    if not node.symbols and not math.isfinite(evaluate_constant(node)):
        raise InputError("a constant is too large or not a real number: the limit is 1e308")
    return node


class _Parser:
    def __init__(self, text: str, names: Names) -> None:
        self.tokens = tokenize(text)
        self.names: Names = {"pi": graph.PI, "π": graph.PI, **names}
        self.digest = zlib.crc32(text.encode(errors="replace"))
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.position]

    def take(self, *texts: str) -> str | None:
        if self.token.text not in texts:
            return None
        self.position += 1
        return self.tokens[self.position - 1].text

    def unexpected(self, wanted: str) -> InputError:
        token = self.token
        if token.kind == "end":
            return InputError(f"the formula ends where {wanted} should follow")
        if token.text in "[]" and wanted != "']'":
            return InputError(
                f"unexpected '{token.text}' at character {token.column}; use round brackets"
            )
        follows_value = wanted != "a value" and (token.kind != "operator" or token.text == "(")
        hint = "write * between factors" if follows_value else f"expected {wanted}"
        text = token.text.replace(RAISED, "^")
        return InputError(f"unexpected {quoted(text)} at character {token.column}; {hint}")

    def close(self, bracket: str = ")") -> None:
        if not self.take(bracket):
            raise self.unexpected(f"'{bracket}'")

    def finish(self, node: Node) -> Node:
        if self.token.kind != "end":
            raise self.unexpected("an operator")
        return _finite(node)

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"the formula nests more than {MAX_NESTING} levels deep")
        node = rule()
        self.depth -= 1
        return node

    def separated(self, rule: Callable[[], Node], *separators: str) -> list[Node]:
        operands = [rule()]
        while self.take(*separators):
            operands.append(rule())
        return operands

    def alternatives(self, first: Node | None = None) -> Node:
        """Read conditions that are joined by `or`. `first` is the sum that has been read
        already."""
        operands = [self.requirements(first)]
        while self.take("or", "|"):
            operands.append(self.requirements())
        return graph.fold("either", operands)

    def requirements(self, first: Node | None = None) -> Node:
        operands = [self.comparison(first)]
        while self.take("and", "&"):
            operands.append(self.comparison())
        return graph.fold("both", operands)

    def comparison(self, first: Node | None = None) -> Node:
        left, links = first or self.sum(), []
        while operator := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(_compare(operator, left, right))
            left = right
        if not links and not _is_condition(left):
            raise self.unexpected("a comparison such as > 100")
        return graph.fold("both", links or [left])

    def value(self) -> Node:
        """A sum, or a condition, which counts as 1 or 0."""
        first = self.sum()
        goes_on = self.token.text in (*_COMPARISONS, "and", "or", "&", "|")
        return self.alternatives(first) if goes_on else first

    def sum(self) -> Node:
        terms = [(1, self.product())]
        while sign := self.take("+", "-"):
            terms.append((1 if sign == "+" else -1, self.product()))
        return graph.combine(terms)

    def product(self) -> Node:
        node = self.signed()
        divisors = []
        while operator := self.take("*", "/", "%"):
            factor = self.signed()
            divisors += [factor] if operator == "/" else []
            if operator == "%":
                node = Node("mod", (node, factor))
            else:
                node = graph.product(node, factor if operator == "*" else graph.reciprocal(factor))
        return without_zero_over_zero(node, divisors)

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            return graph.scaled(1 if sign == "+" else -1, self.nested(self.signed))
        base = self.atom()
        while self.take(RAISED):
            base = _finite(graph.power(base, self.atom()))
        if self.take("^", "**"):
            return _finite(graph.power(base, self.nested(self.signed)))
        return base

    def atom(self) -> Node:
        token = self.token
        if self.take("("):
            inner = self.nested(self.value)
            self.close()
            return inner
        if token.kind not in ("number", "name"):
            raise self.unexpected("a value")
        self.position += 1
        if token.kind == "number":
            return _number(token.text)
        library, _, name = token.text.rpartition(".")
        if library in _LIBRARIES and token.text not in self.names:
            meaning: Node | Function | None = _LIBRARY_CONSTANTS.get(name)
        else:  # A dot may be part of a name, as in a body's c.e.
            meaning = self.names.get(name := token.text)
        if isinstance(meaning, Node):
            self.refuse_other_time(name, meaning)
            return meaning
        if meaning:
            return _finite(self.call(name, meaning))
        if "." in name and not any(x.startswith(library + ".") for x in self.names):
            dotted = [x for x in self.names if "." in x]
            hint = f"; {suggestion(name, dotted)}" if dotted else ""
            raise InputError(f"unexpected '.' at character {token.column + len(library)}{hint}")
        if self.token.text == "(" and name in ("sum", "diff"):
            return self.series() if name == "sum" else self.call(name, arrays.DIFF)
        usual, is_called = usual_name(name), self.token.text in ("(", "[")
        if usual and (is_called or name in RESERVED):
            return _finite(self.call(usual, FUNCTIONS[usual]))
        if self.token.text == "[":
            raise InputError(f"{quoted(name)} is no array; {suggestion(name, self.names)}")
        if is_called:
            # A guess would name another function, and the user might take it.
            hint = "give it in model.define, or see docs/run-file.md for the list"
            raise InputError(f"unknown function {quoted(token.text)}; {hint}")
        known = [name for name in self.names if name != "π"]
        if spelling := usual_spelling(name, known):
            raise InputError(f"unknown name {quoted(name)}; that unit is '{spelling}' here")
        hint = f"{usual} needs brackets, as in {usual}(x)" if usual else suggestion(name, known)
        raise InputError(f"unknown name {quoted(token.text)}; {hint}")

    def refuse_other_time(self, name: str, meaning: Node) -> None:
        """The advice to write * would turn x(t - tau) into another model."""
        if self.token.text != "(" or not meaning.uses("state"):
            return
        inner = []
        depth = 0
        for token in self.tokens[self.position :]:
            depth += (token.text == "(") - (token.text == ")")
            if not depth:
                break
            inner.append(token.text)
        if inner == ["(", "t"]:
            raise InputError(f"write {name} for {name}(t), or {name}*t for the product")
        if "t" in inner:
            raise InputError(
                f"{name}(...) reads as {name} at another time, and gpumap has no delay equations; "
                "in a map, keep the earlier value as a further variable"
            )

    def series(self) -> Node:
        """Read the brackets of sum(j, formula) or sum(j, first, last, formula)."""
        usage = "write sum(j, formula) or sum(j, first, last, formula)"
        self.take("(")
        name = self.token.text
        if self.token.kind != "name" or self.tokens[self.position + 1].text != ",":
            raise InputError(usage)
        if name in self.names and self.names[name] != arrays.OWN_INDEX:
            raise InputError(f"{quoted(name)} has a meaning already; give the sum another index")
        self.position += 2
        # A sum within a function must not capture the index of one around its call.
        index = graph.symbol("index", (self.digest << 20) + self.position)
        outer = self.names
        self.names = {**outer, name: index}
        *ends, body = self.separated(lambda: self.nested(self.value), ",")
        self.names = outer
        self.close()
        if len(ends) not in (0, 2) or any(index.value in x.symbols for x in ends):
            raise InputError(usage)
        return arrays.open_sum(name, index, body, ends)

    def call(self, name: str, function: Function) -> Node:
        opening, closing = function.brackets[0], function.brackets[1]
        if not self.take(opening):
            if opening == "[":
                raise InputError(f"{name} is an array, and needs an index, as in {name}[i]")
            kind = "round brackets" if self.token.text == "[" else "brackets"
            raise InputError(f"{name} needs {kind}, as in {name}(x)")
        arguments = self.separated(lambda: self.nested(self.value), ",")
        self.close(closing)
        if len(arguments) not in function.arities:
            what = "index(es)" if opening == "[" else "argument(s)"
            raise InputError(f"{name} takes {function.arities[0]} {what}, not {len(arguments)}")
        if function is FUNCTIONS["where"] and not _is_condition(arguments[0]):
            raise InputError("where needs a condition first, as in where(x > 0, a, b)")
        return function.build(*arguments)
