"""Named formulas and functions, which may use each other in any order."""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter

from gpumap.errors import InputError, located, quoted
from gpumap.formula import graph
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse_unsimplified
from gpumap.formula.tokens import tokenize

_MAX_NODES = 30_000
Texts = Mapping[tuple[str, tuple[str, ...] | None], str]
"""Each formula by its head."""


def head_of(key: str, check: Callable[[str], str]) -> tuple[str, tuple[str, ...] | None]:
    """The name in `r` or `plummer(m, b)`, and the arguments' names if it is a function."""
    match = re.fullmatch(r"([^()]*)\(([^()]*)\)\s*", key)
    if match is None:
        return check(key), None
    arguments = tuple(check(name) for name in match[2].split(","))
    if len(set(arguments)) < len(arguments):
        raise InputError(f"{quoted(key)} names an argument twice")
    return check(match[1]), arguments


def in_order(needs: Mapping[str, set[str]]) -> Iterator[str]:
    """The names, each after those of them that it needs."""
    try:
        yield from TopologicalSorter(
            {x: sorted(needs[x] & needs.keys()) for x in needs}
        ).static_order()
    except CycleError as error:
        raise InputError(
            f"{' needs '.join(reversed(error.args[1][-6:]))}: that is a circle"
        ) from None


def _function(body: Node, placeholders: list[Node]) -> Function:
    @lru_cache(maxsize=_MAX_NODES)
    def build(*arguments: Node) -> Node:
        (node,) = graph.substitute([body], dict(zip(placeholders, arguments)))
        if len(graph.ordered([node])) > _MAX_NODES:
            raise InputError(f"written out, the formula has more than {_MAX_NODES} operations")
        return node

    return Function(build, range(len(placeholders), len(placeholders) + 1))


def define(texts: Texts, symbols: Names) -> dict[str, Node | Function]:
    heads = {name: (name, arguments) for name, arguments in texts}
    needs = {}
    for name, head in heads.items():
        with located(name):
            needs[name] = {token.text for token in tokenize(texts[head])} - set(head[1] or ())
    known = dict(symbols)
    for name in in_order(needs):
        arguments = heads[name][1]
        local = {x: graph.symbol("placeholder", i) for i, x in enumerate(arguments or ())}
        with located(name):
            body = parse_unsimplified(texts[heads[name]], known | local, may_stay_open=True)
        known[name] = body if arguments is None else _function(body, list(local.values()))
    return {name: known[name] for name in heads}
