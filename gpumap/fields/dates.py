"""Axes of dates, as seconds since their first date. cftime knows the calendars."""

import datetime
import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.fields import udunits
from gpumap.fields.variables import missing_extra
from gpumap.formula.units import TIME

STANDARD = "standard"
NEWLY_DECODED = (
    'its time has "since" in capitals, and counts from its first date, where gpumap 0.3.0 took the '
    "file's numbers; set convert = true or a time_unit"
)
_CALENDARS = {
    STANDARD: "gregorian",
    "proleptic_gregorian": "",
    "julian": "",
    "noleap": "no_leap 365_day 365_days 365",
    "all_leap": "366_day 366_days 366",
    "360_day": "360_days 360 thirty_day_months",
}
"""Each has the other names that models give it."""
_SINCE = re.compile(r"\s*(.+?)\s+since\s+(.+)", re.IGNORECASE)
_FROM_ORIGIN = re.compile(r"\s*(.+?)(?:\s+(?:since|after|from|ref)\s|\s*@).+", re.IGNORECASE)
"""UDUNITS has these words. Only "since" makes dates, as in the CF conventions."""
_ZONE = re.compile(r"(.*\d:\d\d(?:\.\d*)?)\s*(?:(?![AP]M)([A-Z]{2,5})|([-+])(\d\d?):?(\d\d)?)\s*")
_DATE = re.compile(r"(-?\d{1,6})-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?Z?")


class Dates(NamedTuple):
    seconds: np.ndarray
    first: str
    """The date from which they count. Durations have an empty one."""
    calendar: str = STANDARD
    warnings: tuple[str, ...] = ()


def from_objects(points: np.ndarray) -> Dates | None:
    """Take NumPy's, Python's or cftime's dates, or NumPy's durations."""
    if points.dtype.kind == "m":
        return Dates(points / np.timedelta64(1, "s"), "")
    if points.dtype.kind == "M":
        points = points.astype("M8[s]") if np.datetime_data(points.dtype)[0] in "YM" else points
        first = points.min()
        return Dates((points - first) / np.timedelta64(1, "s"), str(first.astype("M8[s]")))
    if not hasattr(points[0], "isoformat"):
        return None
    first = min(points)
    seconds = np.array([(x - first).total_seconds() for x in points])
    return Dates(seconds, first.isoformat(), getattr(first, "calendar", "") or STANDARD)


def step_of(units: str) -> str:
    """Return "hours" for "hours since analysis"."""
    return match[1] if (match := _FROM_ORIGIN.fullmatch(units)) else units


def is_in_digits(units: str) -> bool:
    """CDO writes 20200131.5 with the units "day as %Y%m%d.%f"."""
    return " as %" in units


def _cftime() -> Any:
    try:
        import cftime
    except ImportError:
        raise missing_extra("a calendar") from None
    return cftime


def _with_plain_zone(text: str) -> tuple[str, list[str]]:
    """cftime passes over any time zone that is not written as +05:30."""
    if not (match := _ZONE.fullmatch(text)):
        return text, []
    date, name, sign, hours, minutes = match.groups()
    if sign:
        return f"{date} {sign}{int(hours):02}:{minutes or '00'}", []
    note = f"the time zone {quoted(name)} of its dates is TAKEN for UTC"
    return date, [note] * (name not in ("UTC", "GMT", "UT"))


def _reference_date(text: str, calendar: str) -> Any:
    """Return None for what is no date, such as "analysis"."""
    from dateutil.parser import parse

    spellings = [text.strip()]
    with suppress(ValueError, OverflowError):  # Ferret writes 1-JAN-1950.
        if re.search(r"\d{4}", text):
            spellings.append(parse(text, default=datetime.datetime(1, 1, 1)).isoformat(" "))
    if re.search(r"\d\W?[A-Za-z]{3}\W?\d", text):
        spellings.reverse()
    for spelling in spellings:
        with suppress(ValueError, TypeError, OverflowError):
            has_year_zero = bool(re.match(r"0+-", spelling)) or None
            units = f"seconds since {spelling}"
            return _cftime().num2date(0, units, calendar, has_year_zero=has_year_zero)
    return None


def _seconds_in(step: str, calendar: str) -> tuple[float | None, bool]:
    """Return the length of the step, and whether the calendar fixes it."""
    with suppress(ValueError):
        start, end = _cftime().num2date([0, 1], f"{step.lower()} since 2001-01-01", calendar)
        return (end - start).total_seconds(), True
    unit = udunits.mechanical_unit(step)
    if unit is None or unit.dimension != TIME:
        return None, False
    return unit.size, unit.size < 28 * 86400


def from_numbers(points: np.ndarray, units: str, named_calendar: str) -> Dates | None:
    """Decode units such as "days since 1950-01-01". Return None if they name no date."""
    if not (match := _SINCE.fullmatch(units)):
        return None
    word, notes = named_calendar.lower() or STANDARD, [NEWLY_DECODED] * ("since" not in units)
    calendar = next((x for x, y in _CALENDARS.items() if word in (x, *y.split())), None)
    if calendar is None:
        calendar = "proleptic_gregorian"
        notes.append(f"the calendar {quoted(named_calendar)} is TAKEN for the Gregorian one")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The CF conventions have no year 0.
        warnings.simplefilter("ignore", RuntimeWarning)  # dateutil knows few time zones.
        origin, about_zone = _with_plain_zone(match[2])
        reference = _reference_date(origin, calendar)
        step, is_exact = _seconds_in(match[1], calendar)
        if reference is None or step is None:
            return None
        least = points.min()
        seconds = (points - least if points.dtype.kind in "iu" else points - float(least)) * step
        start = float(least) * step
        # A float holds 1/24 of a day only nearly, which would make an even axis uneven.
        if np.diff(np.sort(seconds)).min(initial=np.inf) >= 60:
            seconds, start = seconds.round(3), round(start, 3)
        try:
            first = (reference + datetime.timedelta(seconds=start)).isoformat()
        except OverflowError:
            raise InputError(f"{least:g} {units} is no date") from None
    notes += about_zone
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d{4}", origin):
        notes.append(
            f"the date in {quoted(units)} does not begin with its year, and is TAKEN as "
            f"{reference.isoformat()}; write it as year-month-day"
        )
    if not is_exact:
        notes.append(
            f"{quoted(match[1])} are TAKEN as {step / 86400:.6g} days each, as the CF conventions "
            "say, and not as those of the calendar"
        )
    return Dates(seconds, first, calendar, tuple(notes))


def _parts(date: str) -> tuple[int, ...]:
    if not (match := _DATE.fullmatch(date.strip())):
        raise InputError(f'expected a date such as "2020-01-31 12:00", not {quoted(date)}')
    return *(int(x or 0) for x in match.groups()[:6]), round(1e6 * float(match[7] or 0))


def as_date(value: Any) -> str:
    """Return the ISO form of a date in text, in TOML or in Python."""
    if getattr(value, "tzinfo", None):
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]")
    *whole, micro = _parts(value.isoformat() if hasattr(value, "isoformat") else str(value))
    return "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}".format(*whole) + f".{micro:06}" * bool(micro)


def naive(date: str) -> str:
    """Return the date in UTC, if it came from one of Python's with a time zone."""
    return as_date(datetime.datetime.fromisoformat(date)) if date[-6:-5] in "+-" else date


def earliest(dates: list[str]) -> str:
    return min(map(naive, dates), key=_parts)


def _in_calendar(date: str, calendar: str, has_year_zero: bool) -> Any:
    parts = _parts(naive(date))
    try:
        return _cftime().datetime(*parts, calendar=calendar, has_year_zero=has_year_zero or None)
    except ValueError:
        raise InputError(f"the {calendar} calendar has no date {date}") from None


def seconds_between(start: str, end: str, calendar: str) -> float:
    if start == end:
        return 0.0
    parts: list[Any] = [_parts(naive(x)) for x in (start, end)]
    if calendar == STANDARD and min(parts)[0] > 1582:
        with suppress(ValueError):  # These need no extra.
            return (datetime.datetime(*parts[1]) - datetime.datetime(*parts[0])).total_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        first, last = (_in_calendar(x, calendar, min(parts)[0] == 0) for x in (start, end))
        return float((last - first).total_seconds())


def later(date: str, seconds: float, calendar: str) -> str:
    parts: Any = _parts(naive(date))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        is_usual = calendar == STANDARD and 1582 < parts[0] < 9000
        start = (
            datetime.datetime(*parts) if is_usual else _in_calendar(date, calendar, not parts[0])
        )
        return str((start + datetime.timedelta(seconds=round(seconds, 3))).isoformat())


def are_alike(calendars: set[str]) -> bool:
    return len({x.replace("proleptic_gregorian", STANDARD) for x in calendars}) < 2
