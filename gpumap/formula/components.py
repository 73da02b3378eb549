"""The names of an array's components, such as x[3]."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


def component_names(array: str, count: int) -> list[str]:
    return [f"{array}[{place}]" for place in range(count)]


def arrays_among(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the components of each array, in the order of the names."""
    found: dict[str, list[str]] = {}
    for name in names:
        if match := re.fullmatch(r"(\w+)\[\d+\]", name):
            found.setdefault(match[1], []).append(name)
    return found


def by_component(table: Mapping[str, T], names: Iterable[str]) -> dict[str, T]:
    """An array's entry stands for all its components. A component's own entry wins."""
    arrays = arrays_among(names)
    found = {own: x for name, x in table.items() for own in arrays.get(name, ())}
    return found | {name: x for name, x in table.items() if name not in arrays}
