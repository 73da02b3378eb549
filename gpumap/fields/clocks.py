"""The date from which each field counts its time, and the unit in which it counts."""

from collections.abc import Mapping
from typing import NamedTuple

from gpumap.errors import InputError, located, notify, quoted
from gpumap.fields import dates
from gpumap.fields.entries import Entry
from gpumap.formula.units import TIME, read_unit
from gpumap.settings import values


class Clock(NamedTuple):
    epoch: str | None
    """The date at which its time is 0, if it has dates."""
    unit: str
    shift: float
    """The seconds from the epoch to the data's first date."""

    @property
    def seconds(self) -> float:
        return seconds_in(self.unit)


def seconds_in(text: str) -> float:
    unit = read_unit(text)
    if unit.dimension != TIME:
        raise InputError(f"{quoted(text)} is no unit of time")
    return float(unit.size)


def _unit(entry: Entry, models: str | None) -> str:
    with located("time_unit"):
        unit = values.text(entry.table.get("time_unit", (entry.convert and models) or "s"))
        seconds = seconds_in(unit)
        if entry.convert and models and seconds != seconds_in(models):
            raise InputError(f"convert = true counts in the model's {models}; remove this key")
    return unit


def read_clocks(entries: Mapping[str, Entry], models_unit: str | None) -> dict[str, Clock]:
    """Fields with `convert = true` count from one date, which by default is their earliest."""
    given = {}
    for name, entry in entries.items():
        with located(f"model.fields.{name}"):
            if (epoch := entry.get("epoch", dates.as_date)) and not entry.first_date:
                raise InputError("epoch: none of its axes has dates")
            given[name] = epoch, _unit(entry, models_unit)
    sharing = [name for name, x in entries.items() if x.convert and x.first_date]
    epochs = sorted({given[name][0] for name in sharing} - {None})
    units = {given[x][1] for x in sharing if "time_unit" in entries[x].table}
    if len(epochs) > 1 or len(set(map(seconds_in, units))) > 1:
        raise InputError(
            f"model.fields: {', '.join(sharing)} share one clock, so they need one epoch and one "
            "time_unit"
        )
    if sharing:
        epoch = dates.earliest(epochs or [str(entries[name].first_date) for name in sharing])
        given |= dict.fromkeys(sharing, (epoch, min(units, default=given[sharing[0]][1])))
    clocks = {}
    for name, (epoch, unit) in given.items():
        first, calendar = entries[name].first_date, entries[name].labels.calendar
        with located(f"model.fields.{name}"):
            shift = dates.seconds_between(epoch, first, calendar) if epoch and first else 0.0
        clocks[name] = Clock(epoch or first, unit, shift)
    return clocks


def announce(entries: Mapping[str, Entry], clocks: Mapping[str, Clock]) -> None:
    dated = {name: x[:2] for name, x in clocks.items() if x.epoch and entries[name].is_fresh}
    for epoch, unit in dict.fromkeys(dated.values()):
        names = ", ".join(name for name, own in dated.items() if own == (epoch, unit))
        notify(f"the time of {names} counts {unit} from {epoch}")


def clock_warnings(
    entries: Mapping[str, Entry], clocks: Mapping[str, Clock], models_unit: str | None
) -> list[str]:
    dated = {name: clock for name, clock in clocks.items() if clock.epoch}
    warnings = []
    if len({(x.epoch, x.seconds) for x in dated.values()}) > 1:
        warnings.append(
            f"the fields {', '.join(dated)} count time from DIFFERENT dates or in different "
            "units; give each call the time on its own clock, or each field convert = true"
        )
    undated = [
        name
        for name, x in entries.items()
        if x.convert and any(dates.step_of(text) != text for text in x.labels.units.values())
    ]
    if undated and dated:
        warnings.append(
            f"the time of {', '.join(undated)} is no axis of dates, so it counts from its own "
            f"origin and NOT on the clock of {', '.join(dated)}"
        )
    calendars = {name: entries[name].labels.calendar for name in dated if entries[name].convert}
    if not dates.are_alike(set(calendars.values())):
        own = ", ".join(f"{name} the {calendar}" for name, calendar in calendars.items())
        warnings.append(
            f"the fields share one clock but not one calendar ({own}), so their dates may drift "
            "apart"
        )
    for name, clock in clocks.items() if models_unit else ():
        entry, factor = entries[name], clock.seconds / seconds_in(str(models_unit))
        is_timed = any(x.first_date is not None for x in entry.data.coordinates)
        if is_timed and entry.convert is None and factor != 1:
            warnings.append(
                f"the field {name} counts time in {clock.unit}, but the model in {models_unit}, "
                f"and the factor {factor:.6g} is NOT applied; set its time_unit, or convert = true"
            )
    return warnings
