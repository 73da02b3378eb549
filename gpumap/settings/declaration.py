"""The declaration of one key of a run file's [run] table.

A feature declares each of its settings once, as a `Setting`. The run-file reader, the command line,
the manual's table and the JSON Schema are all made from those declarations.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Generic, NamedTuple, TypeVar

from gpumap.errors import InputError, located
from gpumap.formula import angles
from gpumap.formula.calculus import Budget
from gpumap.formula.parser import Names, parse
from gpumap.formula.system import System
from gpumap.settings import values
from gpumap.settings.choice import Choice

T = TypeVar("T")
Schema = dict[str, Any]


@dataclass
class Reading:
    """What a check may consult while a [run] table is read."""

    system: System
    budget: Budget
    """Counts the operations in all of the run's formulas together."""
    table: Mapping[str, Any]
    """The whole table, as the user gave it."""
    grid_surface: Callable[[], dict[str, Any] | None]
    """Gives the keys of the surface that the grid lies in, if there is one."""
    held_values: Callable[[], Mapping[str, float]]
    """Gives the names that have one value in all cells of the grid."""
    warnings: list[str] = field(default_factory=list)
    found: dict[str, Any] = field(default_factory=dict)
    """The values of the settings that were declared earlier, by their keys."""
    choices: dict[str, Choice] = field(default_factory=dict)
    """The defaults among those that depend on something."""

    def observed(self, value: Any, names: Names | None = None) -> str:
        """Check a formula that the kernel will evaluate along the orbit, and return its text."""
        node = parse(text := values.text(value), names or self.system.names)
        angles.as_observed(self.system, self.budget.spend(node))
        return text


class ValueType(NamedTuple):
    """What a setting takes, said once for gpumap and once for editors."""

    check: Callable[[Any, Reading], Any]
    """Returns the value in its standard form, or raises an InputError."""
    schema: Schema


NUMBER_SCHEMA: Schema = {"type": ["number", "string"]}
"""Any number may be written as a formula, such as "2*pi"."""
NUMBERS_BY_NAME: Schema = {"type": "object", "additionalProperties": NUMBER_SCHEMA}
NUMBER = ValueType(lambda value, _: values.number(value), NUMBER_SCHEMA)
POSITIVE = ValueType(
    lambda value, _: values.positive(value), NUMBER_SCHEMA | {"exclusiveMinimum": 0}
)
TRUTH = ValueType(lambda value, _: values.truth(value), {"type": "boolean"})
FORMULA = ValueType(lambda value, reading: reading.observed(value), NUMBER_SCHEMA)


def positive_up_to(most: float) -> ValueType:
    def check(value: Any, _: Reading) -> float:
        if (number := values.positive(value)) > most:
            raise InputError(f"must be at most {most:g}, not {number:g}")
        return number

    return ValueType(check, POSITIVE.schema | {"maximum": most})


def count_up_to(most: int) -> ValueType:
    schema = {"type": ["integer", "string"], "minimum": 1, "maximum": most}
    return ValueType(lambda value, _: values.count(value, most), schema)


def one_of(choices: Collection[str]) -> ValueType:
    return ValueType(lambda value, _: values.choice(value, choices), {"enum": list(choices)})


def list_of(item: ValueType) -> ValueType:
    return ValueType(
        lambda value, reading: [item.check(x, reading) for x in values.listed(value)],
        {"type": "array", "items": item.schema},
    )


class Carry(Enum):
    """What becomes of a setting when a run is resumed or extended."""

    FIXED = "fixed"
    """It must stay as it was."""
    CHOSEN_ONCE = "chosen once"
    """The user may leave it to gpumap. The choice made at the first start then stays."""
    FOLLOWS_LENGTH = "follows length"
    """As CHOSEN_ONCE, but gpumap's choice depends on t_max, so an extension chooses anew."""
    FREE = "free"
    """It changes no result, so the user may change it."""


@dataclass(frozen=True, eq=False)
class Setting(Generic[T]):
    """One key of [run]. `settings[SETTING]` gives its value in a run.

    A setting that is an attribute of a class of settings reads as a plain attribute too.
    """

    key: str
    type: ValueType
    help: str
    """One or two sentences of Markdown for the manual. A flag's help is the first of them."""
    default: Any = None
    """As a user would write it, or a function of the `Reading` that returns such a value. Where
    that is not the usual one, the function returns a `Choice`."""
    shown_default: str | None = None
    """How the manual describes a default that is not one plain value."""
    flag: str | None = None
    """The placeholder of its command-line flag, or "" for a switch. None gives it no flag."""
    carry: Carry = Carry.FIXED
    open_value: str | None = None
    """The value that leaves the choice to gpumap, where `carry` allows that."""
    automatic_choices: tuple[str, ...] | None = None
    """The values that gpumap may choose, if there are others that only a user would."""
    dropped_by: tuple[str, ...] = ()
    """A flag or keyword for one of these keys also removes this one from the run file."""
    always_stored: bool = False
    """Whether a resolved run file has it even where it has no bearing on the run."""
    stored_form: Callable[[Any], Any] = lambda value: value
    """Turns the value back into what a run file would hold."""

    @property
    def may_change(self) -> bool:
        return self.carry is Carry.FREE

    @property
    def may_be_left_open(self) -> bool:
        """Whether the plan chooses it, where it has its `open_value`."""
        return self.carry in (Carry.CHOSEN_ONCE, Carry.FOLLOWS_LENGTH)

    def read(self, reading: Reading) -> T | None:
        value = reading.table.get(self.key)
        if value is None:
            value = self.default(reading) if callable(self.default) else self.default
        if isinstance(value, Choice) and self.key not in reading.table:
            reading.choices[self.key] = value
            value = value.value
        with located(f"run.{self.key}"):
            return None if value is None else self.type.check(value, reading)

    def stored(self, value: T, is_in_use: bool) -> Any:
        """What the resolved run file holds for this value, or None if it leaves the key out.

        A default is written out too, so that the file repeats the run when the default has changed.
        """
        written = self.stored_form(value)
        is_needed = (is_in_use or self.always_stored) and written != {}
        return written if is_needed or written != self.default else None

    def __get__(self, settings: Any, owner: Any = None) -> T:
        found: T = self if settings is None else settings[self]  # type: ignore[assignment]
        return found
