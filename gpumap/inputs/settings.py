"""How to integrate and what to measure, from a run file's [run] table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.formula.graph import TIME
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.inputs import values
from gpumap.kernels import indicators, integrators
from gpumap.kernels.indicators.base import Indicator

INTEGRATORS = ("auto", *(name for name in integrators.BY_NAME if name != "map"))
BACKENDS = ("auto", "cpu", "cuda")
MAX_SAMPLES = 10**15
MAX_HISTORY = 10**6
MAX_BINS = 10**5


@dataclass(frozen=True)
class Settings:
    t_max: float
    dt: float
    indicators: tuple[Indicator, ...]
    integrator: str
    tolerance: float
    backend: str
    saturation: dict[str, float]
    """The value at which each indicator saturates; empty when saturation is off."""
    thresholds: dict[str, str]
    deviations: str | list[list[float]]
    threads: int | None
    step: float | None
    gali_method: str
    record_every: float | None
    rli_offset: float
    ssn_bins: int
    ssn_range: list[float] | None

    @property
    def names(self) -> list[str]:
        return [indicator.name for indicator in self.indicators]

    @property
    def span(self) -> float:
        """The time from one sample to the next."""
        return min(self.dt, self.t_max)

    @property
    def document(self) -> dict[str, Any]:
        document = {key: getattr(self, key) for key in KEYS}
        document |= {"indicators": self.names, "saturation": self.saturation or False}
        return {key: value for key, value in document.items() if value not in (None, {})}


KEYS = tuple(field.name for field in fields(Settings))


def whole_multiple(length: float, unit: float) -> int | None:
    """length / unit, if that is a whole number but for rounding."""
    ratio = length / unit
    return round(ratio) if abs(ratio - round(ratio)) <= 1e-15 * ratio else None


def _indicators(value: Any, system: System) -> tuple[Indicator, ...]:
    names = value.replace(",", " ").split() if isinstance(value, str) else values.listed(value)
    names = list(dict.fromkeys(values.text(name).strip().lower() for name in names))
    if names == ["none"]:
        return ()
    return tuple(indicators.find(name, system.size, system.is_map) for name in names)


def _saturation(value: Any, system: System, chosen: tuple[Indicator, ...]) -> dict[str, float]:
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
    """The threshold of each chosen indicator that has one, as a formula of t."""
    known = [x.name for x in indicators.catalogue(size).values() if x.threshold]
    given = {}
    for name, item in values.table(value, known).items():
        with located(name):
            given[name] = values.text(item)
            parse(given[name], {"t": TIME})
    return {x.name: given.get(x.name, x.threshold) for x in chosen if x.threshold}


def _deviations(value: Any, size: int) -> str | list[list[float]]:
    if isinstance(value, str):
        return values.choice(value, ("auto", "canonical"))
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


def _range(value: Any) -> list[float]:
    ends = [values.number(item) for item in values.listed(value)]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise InputError(f"expected [lowest, highest], not {quoted(value)}")
    return ends


def _check_together(settings: Settings, system: System) -> None:
    if settings.t_max / settings.dt > MAX_SAMPLES:
        raise InputError(f"run.t_max: more than {MAX_SAMPLES:.0e} samples; raise run.dt")
    if system.is_map:
        if settings.dt != 1:
            raise InputError("run.dt: a map is observed at every iteration; remove dt")
        if not settings.t_max.is_integer():
            raise InputError("run.t_max: a map needs a whole number of iterations")
        if settings.integrator != "auto":
            raise InputError("run.integrator: a map is iterated, not integrated; remove this key")
    if settings.step is not None and settings.integrator != "symplectic":
        raise InputError('run.step: only integrator = "symplectic" has a fixed step')
    if settings.step is not None and settings.span / settings.step > 1e12:
        raise InputError("run.step: more than 1e12 steps between samples; raise it")
    if (every := settings.record_every) is not None:
        if every / settings.dt > MAX_SAMPLES or not whole_multiple(every, settings.dt):
            raise InputError(f"run.record_every: must be a multiple of dt = {settings.dt:g}")
        if settings.t_max / every > MAX_HISTORY:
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

    usual = indicators.default_names(system.size, system.is_map)
    chosen = read("indicators", lambda value: _indicators(value, system), usual)
    settings = Settings(
        t_max=read("t_max", values.positive),
        dt=read("dt", values.positive, 1),
        indicators=chosen,
        integrator=read("integrator", lambda value: values.choice(value, INTEGRATORS), "auto"),
        tolerance=read("tolerance", _tolerance, 1e-12),
        backend=read("backend", lambda value: values.choice(value, BACKENDS), "auto"),
        saturation=read("saturation", lambda value: _saturation(value, system, chosen), True),
        thresholds=read("thresholds", lambda x: read_thresholds(x, system.size, chosen), {}),
        deviations=read("deviations", lambda value: _deviations(value, system.size), "auto"),
        threads=read("threads", lambda value: values.count(value, 4096)),
        step=read("step", values.positive),
        gali_method=read("gali_method", lambda value: values.choice(value, ("qr", "svd")), "qr"),
        record_every=read("record_every", values.positive),
        rli_offset=read("rli_offset", values.positive, 1e-10),
        ssn_bins=read("ssn_bins", lambda value: values.count(value, MAX_BINS), 1000),
        ssn_range=read("ssn_range", _range),
    )
    _check_together(settings, system)
    return settings
