"""Translates what earlier releases stored into today's terms. No other code knows their formats."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import tomli_w

from gpumap.inputs.runfile import Run
from gpumap.inputs.toml import parse_toml
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays
from gpumap.results.description import Description, datasets_of, describe
from gpumap.results.migration import absent, formats
from gpumap.settings.rules import Rules, reading_under

_FIRST_DESCRIBED_FORMAT = 6
_FIRST_SEALED_FORMAT = 2
MakeRun = Callable[[str, dict[str, Any]], Run]
"""Makes a run from its text, and from the values of the settings that the text leaves out."""


@dataclass(frozen=True)
class Stored:
    """What a result or a journal of any format holds about its run."""

    format: int
    facts: Mapping[str, Any]
    """A result's attributes, or a journal's manifest."""

    @property
    def is_sealed(self) -> bool:
        """Whether a checksum covers the facts."""
        return self.format >= _FIRST_SEALED_FORMAT or "checksum" in self.facts

    @property
    def is_described(self) -> bool:
        return self.format >= _FIRST_DESCRIBED_FORMAT

    @property
    def _first_format(self) -> int:
        return int(self.facts.get("first_format", 1))

    def read(
        self, make_run: MakeRun, found: Callable[[Run], dict[str, list[str]]] = lambda _: {}
    ) -> tuple[Run, Description]:
        """Return the run under its own rules and settings, and its description.

        `found` lists the datasets of a result, with their last axes. It is asked only about a file
        that does not list them itself.
        """
        if self.is_described:
            description = Description.from_text(self.facts["description"])
            with reading_under(_rules(description.rules, None)):
                run = make_run(self.facts["run"], absent.SETTINGS | description.settings)
        else:
            run = self._undescribed_run(make_run)
            description = _with_datasets(replace(describe(run), made_by=""), found(run))
        run = run.with_rules(_rules(description.rules, tuple(description.datasets)))
        run = replace(
            run,
            first_format=self._first_format,
            given=description.given,
            choices=description.stored_choices,
            earlier_ends=tuple(description.earlier_ends),
        )
        return run, description

    def _undescribed_run(self, make_run: MakeRun) -> Run:
        rules = _rules(formats.RULES.get(self._first_format, {}), None)
        with reading_under(rules):
            run = make_run(self.facts["run"], absent.SETTINGS).with_rules(rules)
        possible = formats.possible_datasets(run, self._first_format)
        datasets = tuple(name for name in datasets_of(Job.of(run)) if name in possible)
        return replace(
            run.with_rules(replace(rules, datasets=datasets)),
            given=formats.given_settings(run, parse_toml(self.facts["run"])["run"]),
            choices={},  # Today's reasons need not be those of the release that made it.
        )

    def todays_manifest(self, run: Run) -> dict[str, Any]:
        """Return a journal's facts, with all that today's journals have."""
        if self.is_described:
            return dict(self.facts)
        document = parse_toml(self.facts["run"]) | {"run": run.settings.document}
        library = formats.library_of(self._first_format)
        return {**self.facts, "run": tomli_w.dumps(document), "library": library._asdict()}


def _rules(stored: Mapping[str, Any], datasets: tuple[str, ...] | None) -> Rules:
    """No option takes its default, which is for new runs. So one without an old value fails."""
    options: dict[str, Any] = absent.RULES | dict(stored) | {"datasets": datasets}
    return Rules(**{x.name: options[x.name] for x in fields(Rules)})


def _with_datasets(description: Description, found: dict[str, list[str]]) -> Description:
    """Add the datasets of an old file that no feature declares any longer."""
    known = (*description.datasets, *description.columns)
    others = {name: axes for name, axes in found.items() if name not in known}
    axes = {axis: None for own in others.values() for axis in own if axis not in description.axes}
    return replace(
        description, datasets=description.datasets | others, axes=description.axes | axes
    )


def unpacked_tile(arrays: Arrays, mark: str) -> tuple[Arrays, float, int]:
    """Return a tile's own arrays, its compute time and its format. `mark` names the array that
    holds the time, the number of the other arrays, and since format 6 the format."""
    if mark not in arrays:
        return arrays, float(arrays.pop("compute_seconds")), 1
    seconds, count, *number = arrays.pop(mark)
    if count != len(arrays):
        raise ValueError("the tile has lost an array")
    return arrays, float(seconds), int(number[0]) if number else _FIRST_DESCRIBED_FORMAT - 1


def has_old_records(format_number: int) -> bool:
    """Whether record fields that were stored in this format need `old_records.translated`."""
    return format_number < _FIRST_DESCRIBED_FORMAT
