"""What a result or a journal says about itself, so that no later code needs to work it out."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED
from gpumap.jobs.job import Job
from gpumap.jobs.readout import flag_meanings, last_axes
from gpumap.numerics.datasets import Dataset
from gpumap.results.units import unit_labels
from gpumap.settings.choice import Choice
from gpumap.version import version_with_digest

_NOT_STYLE = ("axes", "categories", "marks")
"""The axes are listed apart, and the other two are functions, which a file cannot hold."""


@dataclass(frozen=True, kw_only=True)
class Description:
    """All of it is plain data, and is stored as JSON."""

    settings: dict[str, Any]
    """Every key of [run] with its resolved value, or None where it has no value."""
    given: dict[str, Any]
    """The keys of [run] that the user gave, as they were written."""
    rules: dict[str, Any]
    """The options of `Rules`, apart from the list of datasets."""
    datasets: dict[str, list[str]]
    """Each computed dataset, with the axes that it has beyond the grid's."""
    columns: list[str]
    """The datasets that repeat the grid's own data, such as a table's ids."""
    axes: dict[str, list[str] | None]
    """The axes beyond the grid's. One of names has them here, where a checksum covers them."""
    styles: dict[str, dict[str, Any]]
    """How to label and draw the features' datasets."""
    codes: dict[str, dict[str, str]]
    """The meaning of each code, by the usual name of its dataset."""
    units: dict[str, str]
    choices: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each setting that gpumap chose, with its `value` and its `reason`."""
    made_by: str = ""
    """The version of gpumap that wrote it, with a digest of its source."""
    earlier_ends: list[float] = field(default_factory=list)
    """Each t_max from which the run has been extended."""

    @property
    def text(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls(**json.loads(text))

    @property
    def stored_choices(self) -> dict[str, Choice]:
        return {key: Choice(key, x["value"], x["reason"]) for key, x in self.choices.items()}

    @property
    def flag_meanings(self) -> dict[str, dict[int, str]]:
        return {
            name: {int(code): meaning for code, meaning in meanings.items()}
            for name, meanings in self.codes.items()
        }

    def styled_datasets(self, declared: Mapping[str, Dataset]) -> dict[str, Dataset]:
        """Return the stored styles. What they do not say comes from today's declarations."""
        found = {}
        for name, style in self.styles.items():
            stored: dict[str, Any] = {
                key: tuple(value) if isinstance(value, list) else value
                for key, value in (style | {"axes": self.datasets[name]}).items()
                if key in Dataset._fields
            }
            found[name] = declared.get(name, Dataset(name))._replace(**stored)
        return found


def datasets_of(job: Job) -> dict[str, tuple[str, ...]]:
    """Return the datasets that a run stores: of those that it can compute, the ones it began
    with."""
    listed = job.settings.rules.datasets
    return {name: axes for name, axes in last_axes(job).items() if listed is None or name in listed}


def last_axis_names(job: Job) -> list[str]:
    """Return the axes that some dataset has beyond the grid's."""
    used = {axis for axes in datasets_of(job).values() for axis in axes}
    return [
        name for name in dict.fromkeys(("component", *job.feature_axes, "time")) if name in used
    ]


def resolved_settings(run: Run) -> dict[str, Any]:
    values = {key: run.settings[setting] for key, setting in DECLARED.items()}
    return {key: None if x is None else DECLARED[key].stored_form(x) for key, x in values.items()}


def _style(dataset: Dataset) -> dict[str, Any]:
    return {key: value for key, value in dataset._asdict().items() if key not in _NOT_STYLE}


def describe(run: Run) -> Description:
    job = Job.of(run)
    datasets = datasets_of(job)
    axes = last_axis_names(job)
    taken = {*datasets, *axes, *run.grid.axis_names, "state", "table"}  # Two groups' names.
    rules = asdict(run.settings.rules)
    del rules["datasets"]
    return Description(
        settings=resolved_settings(run),
        given=dict(run.given),
        rules=rules,
        datasets={name: list(own) for name, own in datasets.items()},
        columns=[name for name in run.grid.carried_columns() if name not in taken],
        axes={x: list(run.system.variables) if x == "component" else None for x in axes},
        styles={name: _style(dataset) for name, dataset in job.datasets.items()},
        codes={
            name: {str(code): meaning for code, meaning in meanings.items()}
            for name, meanings in flag_meanings(job).items()
            if job.own_name(name) in datasets
        },
        units=unit_labels(job),
        choices={x.key: {"value": x.value, "reason": x.reason} for x in run.choices.values()},
        made_by=version_with_digest(),
        earlier_ends=list(run.earlier_ends),
    )
