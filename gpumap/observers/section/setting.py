"""The key `section` of [run]."""

from typing import Any

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.surfaces import Surface, Trigger
from gpumap.formula.system import System
from gpumap.observers.section.period import FEWEST_POINTS
from gpumap.settings import surfaces, values
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Reading, Setting, ValueType, count_up_to

USUAL_KEEP = 64
_MOST_CROSSINGS = 10**15
_TRIGGERS = (*surfaces.TRIGGERS, "reset", "strobe")
_SCHEMAS = {
    **surfaces.SCHEMAS,
    "reset": {"type": "string"},
    "strobe": {"const": True},
    **dict.fromkeys(("keep", "stop_after"), count_up_to(_MOST_CROSSINGS).schema),
}


def surface_of(section: dict[str, Any], system: System) -> Surface:
    if "reset" in section:
        if (name := section["reset"]) not in system.reset_names:
            hint = suggestion(name, system.reset_names) if system.resets else "add [model.resets]"
            raise InputError(f"reset: the model has no reset {quoted(name)}; {hint}")
        surface = Surface(Trigger.RESET, graph.const(system.reset_names.index(name)))
    elif "strobe" in section:
        if (period := surfaces.forcing_period(system)) is None:
            raise InputError('strobe: the formulas show no single period in t; give every = "..."')
        surface = Surface(Trigger.CLOCK, period)
    else:
        return surfaces.surface_of(section, system)
    return surface._replace(condition=surfaces.condition_of(section, system))


def as_table(value: Any) -> dict[str, Any] | None:
    """Return a section in any of its short forms as a table, or None for no section."""
    if values.is_formula(value):
        words: dict[str, dict[str, Any] | None] = {"true": {}, "false": None, "none": None}
        return words.get(values.text(value).strip().lower(), {"at": value})
    if values.is_truth(value):
        return {} if value else None
    return values.table(value, _SCHEMAS)


def _read(value: Any, reading: Reading) -> dict[str, Any] | None:
    if (table := as_table(value)) is None:
        return None
    if not any(key in table for key in _TRIGGERS):
        if (usual := reading.grid_surface()) is None:
            raise InputError('the grid lies in no one surface; name one, as in { at = "x = 0" }')
        table = usual | table
    is_strobe = "strobe" in table
    with located("strobe"):
        if is_strobe and not values.truth(table["strobe"]):
            raise InputError("must be true; remove it to give another surface")
    section = surfaces.written_surface(table | {"strobe": ""} if is_strobe else table, _TRIGGERS)
    section |= {"strobe": True} if is_strobe else {}
    for key in ("keep", "stop_after"):
        with located(key):
            section |= {key: values.count(table[key], _MOST_CROSSINGS)} if key in table else {}
    surface = surface_of(section, reading.system)
    for node in (surface.formula, surface.condition):
        reading.budget.spend(node)
    return {key: value for key, value in section.items() if (key, value) != ("keep", USUAL_KEEP)}


def describe(section: dict[str, Any], system: System) -> str:
    """Name the surface in a few words."""
    key = next(x for x in _TRIGGERS if x in section)
    text = {
        "at": "{}" + {1: ", rising", -1: ", falling", 0: ""}[section.get("direction", 0)],
        "every": "every {} iterations" if system.is_map else "every {}",
        "reset": "after the reset {}",
        "strobe": "once a period of the forcing",
    }.get(key, key + " of {}")
    given = str(section[key]).removesuffix(".0") if key == "every" else section[key]
    text = text.format(given).replace("every 1 iterations", "every iterate")
    return text + (f", where {section['where']}" if "where" in section else "")


SECTION = Setting[dict[str, Any] | None](
    "section",
    ValueType(
        _read,
        {
            "anyOf": [
                {"type": ["boolean", "string"]},
                {"type": "object", "properties": _SCHEMAS, "additionalProperties": False},
            ]
        },
    ),
    'The [surface](sections.md) whose crossings are kept, such as `"x = 0"`, or `true` for the one '
    "that the grid lies in. A run file takes a table too.",
    flag="SURFACE",
)


def table_of(settings: CommonSettings) -> dict[str, Any]:
    return settings[SECTION] or {}


def kept_crossings(settings: CommonSettings) -> int:
    return int(table_of(settings).get("keep", USUAL_KEEP))


def ring_length(settings: CommonSettings) -> int:
    """A period needs more crossings than the result may keep."""
    return max(kept_crossings(settings), FEWEST_POINTS)
