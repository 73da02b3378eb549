"""A recursive-descent parser over a whitelist. No text ever reaches Python's evaluator."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import reduce

from gpumap.errors import InputError, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.graph import Node
from gpumap.formula.tokens import Token, tokenize

MAX_NESTING = 60
FUNCTIONS = ("sqrt", *graph.SMOOTH_FUNCTIONS, *graph.CORNER_FUNCTIONS)
_MAX_DIGITS = 400
_TWO_ARGUMENTS = ("atan2", "mod", "min", "max")
_COMPARISONS = ("<", ">", "<=", ">=")


def parse(text: str, names: Mapping[str, Node]) -> Node:
    """The graph of a formula whose only free names are `names`."""
    parser = _Parser(text, names)
    return parser.finish(parser.sum())


def parse_condition(text: str, names: Mapping[str, Node]) -> Node:
    """The graph of comparisons joined by `and` and `or`: 1 where they hold, else 0."""
    parser = _Parser(text, names)
    return parser.finish(parser.alternatives())


def _number(text: str) -> Node:
    mantissa, _, exponent = text.lower().replace("d", "e").partition("e")
    if len(text) > _MAX_DIGITS or abs(int(exponent or 0)) > _MAX_DIGITS:
        raise InputError(f"the number {quoted(text)} is out of range: the limit is 1e308")
    return graph.const(Fraction(mantissa) * Fraction(10) ** int(exponent or 0))


def _compare(operator: str, left: Node, right: Node) -> Node:
    strict = Node("less", (left, right) if operator in ("<", ">=") else (right, left))
    return strict if len(operator) == 1 else graph.difference(graph.ONE, strict)


def _fold(name: str, operands: list[Node]) -> Node:
    return reduce(lambda left, right: Node(name, (left, right)), operands)


def _finite(node: Node) -> Node:
    if not node.symbols and not math.isfinite(evaluate_constant(node)):
        raise InputError("a constant is too large or not a real number: the limit is 1e308")
    return node


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Node]) -> None:
        self.tokens = tokenize(text)
        self.names = {"pi": graph.PI, "π": graph.PI, **names}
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
        follows_value = wanted != "a value" and (token.kind != "operator" or token.text == "(")
        hint = "write * between factors" if follows_value else f"expected {wanted}"
        return InputError(f"unexpected {quoted(token.text)} at character {token.column}; {hint}")

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("')'")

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

    def alternatives(self) -> Node:
        return _fold("max", self.separated(self.requirements, "or", "|"))

    def requirements(self) -> Node:
        return _fold("min", self.separated(self.comparison, "and", "&"))

    def opens_condition(self) -> bool:
        """Whether the token is a bracket with a comparison inside."""
        depth = 0
        for index in range(self.position, len(self.tokens)):
            text = self.tokens[index].text
            depth += (text == "(") - (text == ")")
            if depth == 0 or text in _COMPARISONS:
                return depth > 0
        return False

    def comparison(self) -> Node:
        if self.opens_condition():
            self.take("(")
            inner = self.nested(self.alternatives)
            self.close()
            return inner
        left, links = self.sum(), []
        while operator := self.take(*_COMPARISONS):
            right = self.sum()
            links.append(_compare(operator, left, right))
            left = right
        if not links:
            raise self.unexpected("a comparison such as > 100")
        return _fold("min", links)

    def sum(self) -> Node:
        terms = [(1, self.product())]
        while sign := self.take("+", "-"):
            terms.append((1 if sign == "+" else -1, self.product()))
        return graph.combine(terms)

    def product(self) -> Node:
        node = self.signed()
        while operator := self.take("*", "/"):
            factor = self.signed()
            node = graph.product(node, factor if operator == "*" else graph.reciprocal(factor))
        return node

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            return graph.scaled(1 if sign == "+" else -1, self.nested(self.signed))
        base = self.atom()
        if self.take("^", "**"):
            return _finite(graph.power(base, self.nested(self.signed)))
        return base

    def atom(self) -> Node:
        token = self.token
        if self.take("("):
            inner = self.nested(self.sum)
            self.close()
            return inner
        if token.kind not in ("number", "name"):
            raise self.unexpected("a value")
        self.position += 1
        if token.kind == "number":
            return _number(token.text)
        if token.text in self.names:
            return self.names[token.text]
        if token.text in FUNCTIONS:
            return _finite(self.call(token.text))
        if self.token.text == "(":
            hint = "did you mean 'log'?" if token.text == "ln" else None
            hint = hint or suggestion(token.text, FUNCTIONS)
            raise InputError(f"unknown function {quoted(token.text)}; {hint}")
        known = [name for name in self.names if name != "π"]
        raise InputError(f"unknown name {quoted(token.text)}; {suggestion(token.text, known)}")

    def call(self, name: str) -> Node:
        if not self.take("("):
            raise InputError(f"{name} needs brackets, as in {name}(x)")
        arguments = self.separated(lambda: self.nested(self.sum), ",")
        self.close()
        if name in ("min", "max") and len(arguments) > 2:
            return _fold(name, arguments)
        wanted = 2 if name in _TWO_ARGUMENTS else 1
        if len(arguments) != wanted:
            raise InputError(f"{name} takes {wanted} argument(s), not {len(arguments)}")
        if name == "sqrt":
            return graph.power(arguments[0], graph.const(Fraction(1, 2)))
        return Node(name, arguments)
