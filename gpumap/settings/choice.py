"""A value that gpumap has chosen for a setting, with its reason."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

PLAIN_DEFAULT = "It is the default."
"""The reason of a value that depends on nothing."""
_MOST_ITEMS = 12


class Choice(NamedTuple):
    key: str
    value: Any
    """As a run file would hold it."""
    reason: str
    """A sentence or two, with the numbers that decided it."""


def as_written(value: Any) -> str:
    """Return plain data as it would stand in a run file. A long list or table is cut short."""
    if isinstance(value, Mapping):
        return "{ " + _listed([f"{key} = {as_written(x)}" for key, x in value.items()]) + " }"
    if isinstance(value, list | tuple):
        return "[" + _listed([as_written(x) for x in value]) + "]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value, ensure_ascii=False, default=str)


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_ITEMS:
        items = [*items[:_MOST_ITEMS], f"and {len(items) - _MOST_ITEMS:,} more"]
    return ", ".join(items)


def choice_lines(choices: Iterable[Choice]) -> list[str]:
    """Each choice stands above its reason. The plain defaults share the last line."""
    lines = []
    defaults = []
    for choice in choices:
        assignment = f"{choice.key} = {as_written(choice.value)}"
        if choice.reason == PLAIN_DEFAULT:
            defaults.append(assignment)
        else:
            lines += [f"  {assignment}", f"      {choice.reason}"]
    if defaults:
        lines.append("  by default: " + ", ".join(defaults))
    return ["choices:", *lines] if lines else []
