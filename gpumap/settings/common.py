"""The settings that belong to no one feature: times, accuracy, and where to compute."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.input_traits import input_traits
from gpumap.formula.system import System
from gpumap.settings import values
from gpumap.settings.choice import Choice
from gpumap.settings.declaration import (
    NUMBER,
    NUMBER_SCHEMA,
    NUMBERS_BY_NAME,
    POSITIVE,
    TRUTH,
    Carry,
    Reading,
    Setting,
    ValueType,
    count_up_to,
    one_of,
)
from gpumap.settings.rules import Rules

T = TypeVar("T")
SINGLE_TOLERANCE = 1e-6
"""The tightest tolerance that an adaptive method can meet in float32."""
MAP_ENERGY_ERROR = 1e-2
"""With accuracy = "map", a cell is warned of beyond this relative error of its energy."""
FEWEST_CELLS_FOR_TRIAL = 384
"""On a smaller grid the trial of accuracy = "map" would cost more than it saves."""
MAX_SAMPLES, MAX_HISTORY = 10**15, 10**6
_DEVIATIONS = ("auto", "canonical", "oblique", "natural", "gradient", "natural-gradient")


def _dt(value: Any, reading: Reading) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return 1.0 if reading.system.is_map else "auto"
    return values.positive(value)


def _scales(value: Any, reading: Reading) -> dict[str, float] | str | None:
    if isinstance(value, str):
        return values.choice(value, ["auto"])
    system = reading.system
    scales = values.number_table(value, system.variables)
    for name, scale in scales.items():
        if not 1e-100 <= scale <= 1e100:
            raise InputError(f"{name}: must be from 1e-100 to 1e100, not {scale:g}")
    # An empty table is not stored, so it would read back as the model's default.
    return scales or (
        dict.fromkeys(system.variables, 1.0) if input_traits(system).default_scales else None
    )


def _deviations(value: Any, reading: Reading) -> str | list[list[float]]:
    if isinstance(value, str):
        return values.choice(value, _DEVIATIONS)
    rows = values.matrix(value, reading.system.size)
    largest = abs(rows).max(axis=1, keepdims=True)
    if not largest.all() or np.linalg.matrix_rank(rows / largest, tol=1e-8) < len(rows):
        raise InputError("the rows must be linearly independent")
    return [list(map(float, row)) for row in rows]


def _tolerance(value: Any, _: Reading) -> float:
    tolerance = values.number(value)
    if not 1e-16 <= tolerance <= 1e-2:
        raise InputError(f"must be from 1e-16 to 1e-2, not {tolerance:g}")
    return tolerance


def _usual_tolerance(reading: Reading) -> float | Choice:
    system = reading.system
    if reading.found["precision"] == "single":
        reason = "It is the tightest that single precision can meet."
        return Choice("tolerance", SINGLE_TOLERANCE, reason)
    if system.fields:
        reason = (
            f"It follows from the roughness of the data in {', '.join(system.fields)}. A tighter "
            "one would buy digits that the data does not have."
        )
        return Choice("tolerance", input_traits(system).usual_tolerance, reason)
    return input_traits(system).usual_tolerance


def whole_multiple(length: float, unit: float, size: float = 0.0) -> int | None:
    """length / unit, if that is a whole number but for the rounding of numbers of this size."""
    ratio = length / unit
    is_whole = ratio < 1e300 and abs(ratio - round(ratio)) <= 1e-15 * max(ratio, size / unit)
    return round(ratio) if is_whole else None


@dataclass(frozen=True)
class CommonSettings:
    """The checked values of a [run] table. A feature reads its own as `settings[SETTING]`."""

    by_key: Mapping[str, Any]
    given_keys: frozenset[str] = field(default=frozenset(), compare=False)
    """The keys that the table had. All others took their defaults."""
    rules: Rules = field(default_factory=Rules)
    defaults: tuple[Choice, ...] = field(default=(), compare=False)
    """What gpumap filled in while it read the table."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """About those defaults."""

    t_max = Setting[float](
        "t_max",
        NUMBER,
        "The time to integrate to. Below `t_start`, a flow runs backward. With "
        "[fields](fields.md#time), both may be dates.",
        shown_default="required",
        flag="T",
    )
    t_start = Setting[float]("t_start", NUMBER, "The time of the initial states.", 0, flag="T")
    transient = Setting[float](
        "transient",
        NUMBER,
        "The time of motion alone that comes first. It is part of the run, and vectors, indicators "
        "and outputs start after it.",
        0,
        flag="T",
    )
    asked_dt = Setting[float | str](
        "dt",
        ValueType(_dt, POSITIVE.schema),
        'The time between samples, or `"auto"`. There is also a sample at `t_max`. `"auto"` is 1 '
        "if a typical orbit turns through one radian in 1/3 to 300 units of time. Otherwise it is "
        "a round number near that time, which a notice names. A `dt` that is too coarse is warned "
        "of.",
        "auto",
        flag="DT",
        carry=Carry.CHOSEN_ONCE,
        open_value="auto",
        always_stored=True,
    )
    record_every = Setting[float | None](
        "record_every",
        POSITIVE,
        "Also keep the indicators at these intervals, a multiple of `dt`.",
        flag="T",
    )
    early_exit = Setting[bool](
        "early_exit",
        TRUTH,
        "Whether saturated orbits stop. With `false` they go on without their vectors, so that "
        "escapes and outputs cover the whole run.",
        True,
        shown_default="`false` with `outputs`, or with `events` or an `escape` of your own; else "
        "`true`",
        flag="",
    )
    scales = Setting[dict[str, float] | str | None](
        "scales",
        ValueType(_scales, {"anyOf": [{"const": "auto"}, NUMBERS_BY_NAME]}),
        'The size in which each variable\'s deviation is measured, or `"auto"`. With '
        "`{ px = 200 }`, norms and angles are taken of px / 200.",
        lambda reading: input_traits(reading.system).default_scales,
        shown_default="all 1",
        flag="auto",
        carry=Carry.CHOSEN_ONCE,
        open_value="auto",
    )
    deviations = Setting[str | list[list[float]]](
        "deviations",
        ValueType(_deviations, {"anyOf": [{"enum": list(_DEVIATIONS)}, {"type": "array"}]}),
        'The first deviation vectors: [`"auto"`, `"natural"`, `"oblique"`, `"gradient"` or '
        '`"canonical"`]'
        "(indicators.md#pitfalls). A matrix gives one vector a row; the rows are orthonormalised "
        "in order and completed to a basis.",
        "auto",
        flag="KIND",
        carry=Carry.CHOSEN_ONCE,
        open_value="auto",
        automatic_choices=("natural",),
        always_stored=True,
    )
    accuracy = Setting[str](
        "accuracy",
        one_of(("full", "map")),
        '`"full"`, or [`"map"`](accuracy.md) for the cheapest settings that draw the same map.',
        "full",
        flag="NAME",
    )
    precision = Setting[str](
        "precision",
        one_of(("double", "single")),
        '`"double"` or [`"single"`](integrators.md#single-precision).',
        "double",
        flag="NAME",
    )
    tolerance = Setting[float](
        "tolerance",
        ValueType(_tolerance, NUMBER_SCHEMA | {"minimum": 1e-16, "maximum": 1e-2}),
        "The [error](integrators.md#what-tolerance-means) of a step, or with a fixed-step method "
        "of the energy. It is from 1e-16 to 1e-2.",
        _usual_tolerance,
        shown_default="1e-12; looser with [fields](fields.md#accuracy); 1e-6 in single precision",
        flag="TOL",
    )
    max_step = Setting[float | None](
        "max_step", POSITIVE, "The longest step of any method.", flag="H"
    )
    audit = Setting[bool](
        "audit",
        TRUTH,
        "Whether some cells are [repeated](verdict.md#the-audit), with all changed that should not "
        "matter.",
        True,
        flag="",
        carry=Carry.FREE,
    )
    backend = Setting[str](
        "backend",
        one_of(("auto", "cpu", "cuda")),
        '`"auto"`, `"cpu"` or `"cuda"`.',
        "auto",
        flag="NAME",
        carry=Carry.FREE,
        always_stored=True,
    )
    threads = Setting[int | None](
        "threads",
        count_up_to(4096),
        "The number of CPU threads.",
        shown_default="all cores",
        flag="N",
        carry=Carry.FREE,
    )

    def __getitem__(self, setting: Setting[T]) -> T:
        if setting.key not in self.by_key:
            raise LookupError(f"no feature has {setting.key} among its `settings`")
        value: T = self.by_key[setting.key]
        return value

    def replaced(self, **changes: Any) -> Self:
        """Return a copy with other values, which are not checked. `Run.with_settings` checks
        them."""
        return replace(self, by_key={**self.by_key, **changes})

    def is_open(self, setting: Setting[Any]) -> bool:
        """Whether it is left for the plan to choose."""
        return setting.may_be_left_open and self[setting] == setting.open_value

    @property
    def dt_is_auto(self) -> bool:
        return self.asked_dt == "auto"

    @property
    def dt(self) -> float:
        """The time between samples. Until the plan has chosen it, it is a stand-in."""
        return (self.record_every or 1.0) if self.dt_is_auto else float(self.asked_dt)

    @property
    def direction(self) -> int:
        return 1 if self.t_max > self.t_start else -1

    @property
    def origin(self) -> float:
        """The model's time when the indicators start."""
        return self.t_start + self.direction * self.transient

    @property
    def duration(self) -> float:
        """The time from the start of the indicators to the end. It is positive."""
        return self.direction * (self.t_max - self.origin)

    @property
    def span(self) -> float:
        """The time from one sample to the next."""
        return min(self.dt, self.duration)

    @property
    def whole_samples(self) -> int | None:
        """The number of intervals dt, if the run ends on a multiple of dt."""
        return whole_multiple(self.duration, self.dt, abs(self.origin))

    @property
    def samples(self) -> int:
        """The number of whole intervals dt."""
        return self.whole_samples or math.floor(self.duration / self.dt)


def _check_times(settings: CommonSettings) -> None:
    if settings.t_max == settings.t_start:
        raise InputError(f"run.t_max: must differ from t_start, which is {settings.t_start:g}")
    if settings.transient < 0 or not 0 < settings.duration < math.inf:
        raise InputError(
            "run.transient: must be from 0 to less than the whole run, which includes it"
        )
    if settings.dt_is_auto:
        return
    if settings.span < 1e-15 * abs(settings.t_start):
        raise InputError("run.t_start: too large for dt to add to it; count time from nearer by")
    if (settings.duration + settings.transient) / settings.span > MAX_SAMPLES:
        raise InputError(f"run.t_max: more than {MAX_SAMPLES:.0e} samples; raise run.dt")


def _check_iterations(settings: CommonSettings) -> None:
    if settings.dt != 1:
        raise InputError("run.dt: a map is observed at every iteration; remove dt")
    if settings.direction < 0:
        raise InputError("run.t_max: must be above t_start, as a map cannot run backward")
    for key in ("t_max", "t_start", "transient"):
        if not settings.by_key[key].is_integer():
            raise InputError(f"run.{key}: a map needs a whole number of iterations")
    for key, unset in (("integrator", "auto"), ("max_step", None)):
        if settings.by_key[key] != unset:
            raise InputError(f"run.{key}: a map is iterated, not integrated; remove this key")


def check_together(settings: CommonSettings, system: System) -> None:
    """Refuse values that are each sound, but do not fit each other or the model."""
    _check_times(settings)
    if system.is_map:
        _check_iterations(settings)
    if settings.deviations == "oblique" and not system.is_mechanical:
        raise InputError(f"run.deviations: oblique needs an energy, and a {system.kind} has none")
    if settings.max_step is not None and settings.duration / settings.max_step > MAX_SAMPLES:
        raise InputError(f"run.max_step: more than {MAX_SAMPLES:.0e} steps; raise it")
    if (every := settings.record_every) is not None:
        fits = every / settings.dt <= MAX_SAMPLES and whole_multiple(every, settings.dt)
        if not (fits or settings.dt_is_auto):
            raise InputError(f"run.record_every: must be a multiple of dt = {settings.dt:g}")
        if settings.duration / every > MAX_HISTORY:
            raise InputError(f"run.record_every: more than {MAX_HISTORY:,} records; raise it")


def round_below(value: float) -> float:
    """The largest number of the form 1, 2 or 5 times a power of ten that is not above the value."""
    exponent = math.floor(math.log10(value))
    return max(x for m in (0.5, 1, 2, 5) if (x := float(f"{m}e{exponent}")) <= value)
