"""Reads and checks a run file's [run] table."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula.calculus import Budget
from gpumap.formula.system import System
from gpumap.inputs import signals, values
from gpumap.inputs.names import checked_name
from gpumap.inputs.settings import (
    BACKENDS,
    FIXED_STEP,
    INTEGRATORS,
    KEYS,
    MAX_WINDOW,
    SINGLE_TOLERANCE,
    Settings,
    whole_multiple,
)
from gpumap.kernels import indicators, recipes
from gpumap.kernels.indicators.base import Indicator
from gpumap.kernels.integrators.wisdom_holman import SCHEMES

MAX_SAMPLES = 10**15
MAX_HISTORY = 10**6
MAX_BINS = 10**5
_MAX_OUTPUTS = 200
_LEAST_WINDOW = 8


def _indicators(value: Any, system: System) -> tuple[Indicator, ...]:
    names = value.replace(",", " ").split() if isinstance(value, str) else values.listed(value)
    names = list(dict.fromkeys(values.text(name).strip().lower() for name in names))
    if names == ["none"]:
        return ()
    return tuple(indicators.find(name, system.size, system.is_map) for name in names)


def _saturation(value: Any, system: System, chosen: tuple[Indicator, ...]) -> dict[str, float]:
    value = bool(value) if isinstance(value, np.bool_) else value
    if value is False:
        return {}
    known = {x.name: x for x in indicators.catalogue(system.size).values() if x.saturation}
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
    known = [x.name for x in indicators.catalogue(size).values() if x.threshold]
    given = {}
    for name, item in values.table(value, known).items():
        with located(name):
            values.formula(item, of_time=True)
            given[name] = values.text(item)
    return {x.name: given[x.name] for x in chosen if x.name in given}


def _scales(value: Any, system: System) -> dict[str, float] | str | None:
    if isinstance(value, str):
        return values.choice(value, ["auto"])
    scales = values.number_table(value, system.variables)
    for name, scale in scales.items():
        if not 1e-100 <= scale <= 1e100:
            raise InputError(f"{name}: must be from 1e-100 to 1e100, not {scale:g}")
    return scales or (dict.fromkeys(system.variables, 1.0) if system.planets else None)


def _output(value: Any, system: System, budget: Budget, is_over_orbit: bool) -> dict[str, str]:
    """The way to take it, with its formula, and then `over` unless that is left to the default."""
    table = values.table(value, (*recipes.KINDS, "over"))
    over = table.pop("over", "orbit" if is_over_orbit else None)
    if len(table) != 1:
        raise InputError('give one way to take it, as in { max = "sqrt(x^2 + y^2)" }')
    output = {kind: signals.observed(text, system, budget) for kind, text in table.items()}
    with located("over"):
        return output | (
            {} if over is None else {"over": values.choice(over, ("orbit", "samples"))}
        )


def _outputs(
    value: Any, system: System, budget: Budget, is_over_orbit: bool
) -> dict[str, dict[str, str]]:
    table, found = values.table(value), {}
    if len(table) > _MAX_OUTPUTS:
        raise InputError(f"the limit is {_MAX_OUTPUTS} outputs")
    for name, item in table.items():
        with located(name[:64]):
            found[checked_name(name)] = _output(item, system, budget, is_over_orbit)
    return found


def _deviations(value: Any, size: int) -> str | list[list[float]]:
    if isinstance(value, str):
        return values.choice(value, ("auto", "canonical", "oblique", "natural"))
    rows = values.matrix(value, size)
    largest = abs(rows).max(axis=1, keepdims=True)
    if not largest.all() or np.linalg.matrix_rank(rows / largest, tol=1e-8) < len(rows):
        raise InputError("the rows must be linearly independent")
    return [list(map(float, row)) for row in rows]


def _tolerance(value: Any) -> float:
    tolerance = values.number(value)
    if not 1e-16 <= tolerance <= 1e-2:
        raise InputError(f"must be from 1e-16 to 1e-2, not {tolerance:g}")
    return tolerance


def _ld_power(value: Any) -> float:
    if (power := values.positive(value)) > 16:
        raise InputError(f"must be at most 16, not {power:g}")
    return power


def _range(value: Any) -> list[float]:
    ends = [values.number(item) for item in values.listed(value)]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise InputError(f"expected [lowest, highest], not {quoted(value)}")
    return ends


def _check_times(settings: Settings, system: System) -> None:
    if settings.t_max == settings.t_start:
        raise InputError(f"run.t_max: must differ from t_start, which is {settings.t_start:g}")
    if settings.transient < 0 or not 0 < settings.duration < math.inf:
        raise InputError(
            "run.transient: must be from 0 to less than the whole run, which includes it"
        )
    if settings.span < 1e-15 * abs(settings.t_start) and not settings.dt_is_auto:
        raise InputError("run.t_start: too large for dt to add to it; count time from nearer by")
    if (
        not settings.dt_is_auto
        and (settings.duration + settings.transient) / settings.span > MAX_SAMPLES
    ):
        raise InputError(f"run.t_max: more than {MAX_SAMPLES:.0e} samples; raise run.dt")
    if not system.is_map:
        return
    if settings.dt != 1:
        raise InputError("run.dt: a map is observed at every iteration; remove dt")
    if settings.direction < 0:
        raise InputError("run.t_max: must be above t_start, as a map cannot run backward")
    for key in ("t_max", "t_start", "transient"):
        if not getattr(settings, key).is_integer():
            raise InputError(f"run.{key}: a map needs a whole number of iterations")


def _check_windows(settings: Settings) -> None:
    length, count = settings.window_length, 1 + ("diffusion" in settings.names)
    if length < _LEAST_WINDOW:
        raise InputError(
            f"run.window: a frequency needs {_LEAST_WINDOW} samples or more in a window, not "
            f"{length}; "
            "raise window or t_max, or lower dt"
        )
    if count * length > settings.samples:
        raise InputError(
            f"run.window: {count} x {length} samples are more than the run's {settings.samples}; "
            "lower window, or raise t_max"
        )


def _check_together(settings: Settings, system: System) -> None:
    _check_times(settings, system)
    for key, unset in (("integrator", "auto"), ("max_step", None)):
        if system.is_map and getattr(settings, key) != unset:
            raise InputError(f"run.{key}: a map is iterated, not integrated; remove this key")
    if settings.deviations == "oblique" and not system.is_mechanical:
        raise InputError(f"run.deviations: oblique needs an energy, and a {system.kind} has none")
    if settings.max_step is not None and settings.duration / settings.max_step > MAX_SAMPLES:
        raise InputError(f"run.max_step: more than {MAX_SAMPLES:.0e} steps; raise it")
    if settings.step is not None and settings.integrator not in FIXED_STEP:
        raise InputError(
            'run.step: only integrator = "symplectic" or "wisdom-holman" has a fixed step'
        )
    if settings.scheme is not None and settings.integrator != "wisdom-holman":
        raise InputError('run.scheme: only integrator = "wisdom-holman" has schemes')
    if settings.has_windows and not settings.dt_is_auto:
        _check_windows(settings)
    if settings.step is not None and settings.span / settings.step > 1e12:
        raise InputError("run.step: more than 1e12 steps between samples; raise it")
    if (every := settings.record_every) is not None:
        fits = every / settings.dt <= MAX_SAMPLES and whole_multiple(every, settings.dt)
        if not (fits or settings.dt_is_auto):
            raise InputError(f"run.record_every: must be a multiple of dt = {settings.dt:g}")
        if settings.duration / every > MAX_HISTORY:
            raise InputError(f"run.record_every: more than {MAX_HISTORY:,} records; raise it")


def read_settings(source: Any, system: System) -> Settings:
    with located("run"):
        table = values.table(source, KEYS)
    if table.get("t_max") is None:
        raise InputError("run.t_max: missing; give the time to integrate to, as in t_max = 1e4")

    def read(key: str, check: Callable[[Any], Any], default: Any = None) -> Any:
        value = default if table.get(key) is None else table[key]
        with located(f"run.{key}"):
            return None if value is None else check(value)

    precision = read(
        "precision", lambda value: values.choice(value, ("double", "single")), "double"
    )
    is_planetary = system.planets is not None
    usual = ["megno"] if is_planetary else indicators.default_names(system.size, system.is_map)
    integrator = read("integrator", lambda value: values.choice(value, INTEGRATORS), "auto")
    if (
        is_planetary
        and integrator == "auto"
        and (table.get("step"), table.get("scheme")) != (None, None)
    ):
        integrator = "wisdom-holman"
    chosen = read("indicators", lambda value: _indicators(value, system), usual)
    is_auto = read(
        "dt", lambda value: isinstance(value, str) and value.strip().lower() == "auto", "auto"
    )
    budget = Budget(*(() if is_planetary else system.events))
    every = read("record_every", values.positive)
    stand_in = 1.0 if system.is_map else every or 1.0
    settings = Settings(
        t_max=read("t_max", values.number),
        dt=stand_in if is_auto else read("dt", values.positive),
        dt_is_auto=is_auto and not system.is_map,
        t_start=read("t_start", values.number, 0),
        transient=read("transient", values.number, 0),
        early_exit=read("early_exit", values.truth, True),
        max_step=read("max_step", values.positive),
        scales=read(
            "scales", lambda value: _scales(value, system), "auto" if is_planetary else None
        ),
        outputs=read(
            "outputs", lambda x: _outputs(x, system, budget, is_auto and not system.is_map), {}
        ),
        indicators=chosen,
        integrator=integrator,
        tolerance=read(
            "tolerance", _tolerance, 1e-12 if precision == "double" else SINGLE_TOLERANCE
        ),
        backend=read("backend", lambda value: values.choice(value, BACKENDS), "auto"),
        saturation=read("saturation", lambda value: _saturation(value, system, chosen), True),
        thresholds=read("thresholds", lambda x: read_thresholds(x, system.size, chosen), {}),
        deviations=read("deviations", lambda value: _deviations(value, system.size), "auto"),
        threads=read("threads", lambda value: values.count(value, 4096)),
        step=read("step", values.positive),
        gali_method=read("gali_method", lambda value: values.choice(value, ("qr", "svd")), "qr"),
        record_every=every,
        rli_offset=read("rli_offset", values.positive, 1e-10),
        ssn_bins=read("ssn_bins", lambda value: values.count(value, MAX_BINS), 1000),
        ssn_range=read("ssn_range", _range),
        scheme=read("scheme", lambda value: values.choice(value, SCHEMES)),
        precision=precision,
        signals=read("signals", lambda value: signals.read_signals(value, system, budget)),
        window=read("window", lambda value: values.count(value, MAX_WINDOW)),
        observable=read("observable", lambda value: signals.observed(value, system, budget)),
        ld_power=read("ld_power", _ld_power, 0.5),
        balance=read("balance", lambda value: list(map(values.positive, values.listed(value)))),
        fallback=read("fallback", lambda value: values.choice(value, ["dopri8"])),
    )
    if integrator != "wisdom-holman" or settings.step:  # No cell is ever redone.
        settings = replace(settings, fallback=None)
    if settings.has_windows and settings.signals is None:
        with located("run.signals"):
            usual_signals, balance = signals.usual_signals(system)
            balance = settings.balance or balance
        settings = replace(settings, signals=usual_signals, balance=balance, signals_are_usual=True)
    if settings.has_windows and len(settings.balance or ()) not in (0, len(settings.signals or ())):
        raise InputError("run.balance: give one number for each signal")
    if "dig" in settings.names and settings.observable is None:
        settings = replace(settings, observable=signals.usual_observable(system))
    _check_together(settings, system)
    return settings
