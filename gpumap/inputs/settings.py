"""A run file's [run] table: the common settings, the choice of features, and their own settings."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpumap import catalogue
from gpumap.errors import InputError, located
from gpumap.formula.calculus import Budget
from gpumap.formula.input_traits import input_traits
from gpumap.formula.system import System
from gpumap.inputs import following
from gpumap.inputs.dated_times import with_dates_read
from gpumap.inputs.early_exit import early_exit_choice
from gpumap.integrators.base import Integrator
from gpumap.numerics.deviations import Followed
from gpumap.numerics.feature import Feature
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.numerics.recorder import Recorder
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.outputs.setting import OUTPUTS
from gpumap.settings import values
from gpumap.settings.choice import PLAIN_DEFAULT, Choice
from gpumap.settings.common import CommonSettings, check_together
from gpumap.settings.declaration import NUMBERS_BY_NAME, Carry, Reading, Setting, ValueType, one_of


def _integrator_names() -> list[str]:
    return ["auto", *(name for name, x in catalogue.INTEGRATORS.items() if not x.is_for_maps)]


INTEGRATORS = _integrator_names()


def _indicators(value: Any, reading: Reading) -> tuple[Indicator, ...]:
    names = value.replace(",", " ").split() if isinstance(value, str) else values.listed(value)
    names = list(dict.fromkeys(values.text(name).strip().lower() for name in names))
    if names == ["none"]:
        return ()
    system = reading.system
    found = [catalogue.find_indicator(name, system.size, system.is_map) for name in names]
    return following.within(found, reading.found.get("follow"))


def _default_follow(reading: Reading) -> Choice | str | None:
    if not input_traits(reading.system).bodies:
        return None
    ahead = replace(reading, budget=Budget(), choices={})
    indicators = DECLARED["indicators"].read(ahead) or ()
    return following.default_follow(indicators, reading)


def _default_indicators(reading: Reading) -> Choice:
    system = reading.system
    # The recorders' settings are read again in their turn, and only then count towards the limit.
    ahead = replace(reading, budget=Budget(), choices={})
    for kind in catalogue.RECORDERS:
        if kind.usual_indicators and any(x.key in reading.table for x in kind.settings):
            own = CommonSettings({x.key: x.read(ahead) for x in kind.settings})
            if kind.is_used(own):
                return kind.usual_indicators
    reason = f"This is the usual set for model.{system.kind} with a state of size {system.size}."
    return Choice("indicators", input_traits(system).default_indicators, reason)


def _saturation(value: Any, reading: Reading) -> dict[str, float]:
    value = bool(value) if isinstance(value, np.bool_) else value
    if value is False:
        return {}
    every = catalogue.indicators_of_size(reading.system.size).values()
    known = {x.name: x for x in every if x.saturation}
    chosen = reading.found["indicators"]
    given = {} if value is True else values.number_table(value, known)
    for name, limit in given.items():
        with located(name):
            if values.positive(limit) >= 1 and known[name].decays:
                raise InputError(f"must be below 1, not {limit:g}")
    return {x.name: given.get(x.name, float(x.saturation)) for x in chosen if x.saturation}


def read_thresholds(value: Any, size: int, chosen: tuple[Indicator, ...]) -> dict[str, str]:
    """Formulas of t, for the chosen indicators that the value names."""
    if isinstance(value, str):
        values.choice(value, ["paper"])
        return {x.name: x.threshold for x in chosen if x.threshold}
    known = [x.name for x in catalogue.indicators_of_size(size).values() if x.threshold]
    given = {}
    for name, item in values.table(value, known).items():
        with located(name):
            values.formula(item, of_time=True)
            given[name] = values.text(item)
    return {x.name: given[x.name] for x in chosen if x.name in given}


@dataclass(frozen=True)
class Settings(CommonSettings):
    follow = Setting[Followed | None](
        "follow",
        ValueType(
            following.read_follow, {"type": ["array", "string"], "items": {"type": "string"}}
        ),
        'The [bodies](planets.md#whose-chaos) whose deviations the indicators follow, or `"all"`.',
        _default_follow,
        shown_default="the massless ones, if there are any",
        flag="NAME",
        stored_form=following.stored_follow,
    )
    asked_indicators = Setting[tuple[Indicator, ...]](
        "indicators",
        ValueType(_indicators, {"type": ["array", "string"], "items": {"type": "string"}}),
        "The [indicators](indicators.md), such as `li,megno,gali4`, or `none` for the motion "
        "alone. A run file takes a list too.",
        _default_indicators,
        shown_default="`ofli` (`fli` for maps), `megno`, `gali<n>`; `li` with a section or "
        "attractors",
        flag="NAME",
        stored_form=lambda chosen: [x.name for x in chosen],
    )
    saturation = Setting[dict[str, float]](
        "saturation",
        ValueType(_saturation, {"anyOf": [{"type": "boolean"}, NUMBERS_BY_NAME]}),
        "Whether indicators are frozen at their limits. A table such as `{ megno = 50 }` gives "
        "other limits.",
        True,
        flag="",
        stored_form=lambda limits: limits or False,
    )
    thresholds = Setting[dict[str, str]](
        "thresholds",
        ValueType(
            lambda x, reading: read_thresholds(x, reading.system.size, reading.found["indicators"]),
            {"anyOf": [{"const": "paper"}, NUMBERS_BY_NAME]},
        ),
        '`"paper"`, or borders of chaos such as `{ megno = 2.5, li = "2*log(t)/t" }`. The summary '
        "then gives those indicators' chaotic shares.",
        {},
    )
    integrator = Setting[str](
        "integrator",
        one_of(INTEGRATORS),
        f"The [integrator](integrators.md): {', '.join(f'`{x}`' for x in INTEGRATORS)}.",
        "auto",
        flag="NAME",
        carry=Carry.CHOSEN_ONCE,
        open_value="auto",
        always_stored=True,
    )

    @cached_property
    def indicators(self) -> tuple[Indicator, ...]:
        return tuple(x.configured(self) for x in self.asked_indicators)

    @property
    def names(self) -> list[str]:
        return [indicator.name for indicator in self.asked_indicators]

    @property
    def outputs(self) -> dict[str, dict[str, str]]:
        return self[OUTPUTS]

    @property
    def method(self) -> Integrator | None:
        """The integrator, unless that is still "auto"."""
        kind = catalogue.INTEGRATORS.get(self.integrator)
        return kind().configured(self) if kind else None

    def by_method(self, name: str, **changes: Any) -> Self:
        """Return a copy with this integrator, and without the settings of any other."""
        unset = dict.fromkeys(keys_of_other_integrators(name))
        return self.replaced(integrator=name, **unset | changes)

    @cached_property
    def recorders(self) -> tuple[Recorder, ...]:
        return tuple(x().configured(self) for x in catalogue.RECORDERS if x.is_used(self))

    @property
    def stops_at_saturation(self) -> bool:
        return self.early_exit and not any(x.outlasts_saturation for x in self.recorders)

    @property
    def measurements(self) -> list[Feature]:
        """The features that say what to work out along the orbits."""
        return [*self.indicators, *self.recorders]

    @property
    def features(self) -> list[Feature]:
        """All that the run uses. Shared code asks each of them, and names none."""
        return [*filter(None, [self.method]), *self.measurements]

    @property
    def subjects(self) -> tuple[Any, ...]:
        """What the run measures. Runs that agree in this have the same datasets."""
        recorders = [type(recorder) for recorder in self.recorders]
        return self.names, list(self.outputs), recorders, self.record_every is None

    @property
    def in_use(self) -> list[Setting[Any]]:
        """The settings that have a bearing on this run."""
        return [*_SHARED, *dict.fromkeys(x for own in self.features for x in own.settings)]

    @property
    def document(self) -> dict[str, Any]:
        """The [run] table that repeats these settings."""
        in_use = set(self.in_use)
        stored = {
            key: setting.stored(self[setting], setting in in_use)
            for key, setting in DECLARED.items()
            if self[setting] is not None
        }
        return {key: value for key, value in stored.items() if value is not None}


_SHARED = [
    x
    for owner in (CommonSettings, Settings)
    for x in vars(owner).values()
    if isinstance(x, Setting)
]
DECLARED: dict[str, Setting[Any]] = {}
"""Every setting, in the order in which they are read."""
NO_RECORDERS: dict[str, Any] = {}


def list_settings() -> None:
    """Fill this module's tables from the catalogue."""
    INTEGRATORS[:] = _integrator_names()
    DECLARED.clear()
    for setting in (*_SHARED, *(x for kind in catalogue.FEATURES for x in kind.settings)):
        if DECLARED.setdefault(setting.key, setting) is not setting:
            raise DeclarationError(f"two features declare the setting {setting.key}")
    NO_RECORDERS.clear()
    NO_RECORDERS.update({x.key: None for kind in catalogue.RECORDERS for x in kind.settings})


list_settings()


def owners_of(key: str) -> list[str]:
    """The integrators that have this setting of their own."""
    return [name for name, x in catalogue.INTEGRATORS.items() if DECLARED[key] in x.settings]


def keys_of_other_integrators(name: str) -> list[str]:
    return [key for key in DECLARED if (owners := owners_of(key)) and name not in owners]


def read_settings(
    source: Any,
    system: System,
    grid_surface: Callable[[], dict[str, Any] | None],
    held_values: Callable[[], Mapping[str, float]],
    without_value: Collection[str] = (),
) -> Settings:
    """A key in `without_value` takes no default, as in a stored run where it had no value."""
    with located("run"):
        table = {
            x: value for x, value in values.table(source, DECLARED).items() if value is not None
        }
    if "t_max" not in table:
        raise InputError("run.t_max: missing; give the time to integrate to, as in t_max = 1e4")
    table, warnings = with_dates_read(table, system)
    budget = Budget(*input_traits(system).counted_events)
    reading = Reading(system, budget, table, grid_surface, held_values, warnings)
    for key, setting in DECLARED.items():
        has_no_value = key in without_value and key not in table
        reading.found[key] = None if has_no_value else setting.read(reading)
    settings = Settings(reading.found, frozenset(table))
    choices = reading.choices
    asking = [key for key in table if input_traits(system).own_integrator in owners_of(key)]
    if settings.integrator == "auto" and asking:
        reason = f"run.{asking[0]} is given, which is a setting of this method."
        choices["integrator"] = Choice("integrator", input_traits(system).own_integrator, reason)
        settings = settings.replaced(integrator=input_traits(system).own_integrator)
    check_together(settings, system)
    for key in keys_of_other_integrators(settings.integrator):
        if key in table:
            owners = " or ".join(f'"{name}"' for name in owners_of(key))
            raise InputError(f"run.{key}: only integrator = {owners} has a {key}")
    if going_on := early_exit_choice(settings, system):
        choices[going_on.key] = going_on
        settings = settings.replaced(early_exit=going_on.value)
    for feature in settings.features:
        for choice in feature.implied(settings, system):
            choices[choice.key] = choice
            settings = settings.replaced(**{choice.key: choice.value})
        feature.check_settings(settings, system)
    plain = [x for x in _plain_defaults(settings) if x.key not in choices]
    return replace(settings, defaults=(*choices.values(), *plain), warnings=tuple(reading.warnings))


def _plain_defaults(settings: Settings) -> list[Choice]:
    return [
        Choice(x.key, x.stored_form(settings[x]), PLAIN_DEFAULT)
        for x in settings.in_use
        if x.key not in settings.given_keys
        and settings[x] not in (None, {})
        and not settings.is_open(x)
    ]
