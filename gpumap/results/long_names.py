"""The words for a result's datasets and axes: in the file, and the user's own for pictures."""

import unicodedata

from gpumap.errors import quoted, suggestion
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.results.description import Description, datasets_of

_OF_CODES = {
    "status": "how the orbit ended",
    "verdict": "verdict on order or chaos",
    "cause": "why the orbit failed, or why its values are in doubt",
    "event": "the event that ended the orbit",
    "integrator": "the method that computed the orbit",
}
_OF_ALL_RUNS = {
    "t_end": "time at which the orbit ended",
    "initial_state": "initial state",
    "final_state": "final state",
    "energy_error": "largest relative change of the energy",
}


def long_names(job: Job, description: Description) -> dict[str, str]:
    """Subscripts become plain digits, as some programs read only ASCII."""
    axes = {name: name for name in (*job.axis_names, *description.axes)}
    axes |= {x: own.label for x, own in job.feature_axes.items() if own.label and x in axes}
    words = _OF_ALL_RUNS | {job.own_name(x): _OF_CODES.get(x, x) for x in description.codes}
    for name, dataset in description.styled_datasets(job.datasets).items():
        words[name] = unicodedata.normalize("NFKC", dataset.long_name or dataset.label)
    columns = {name: f"{name}, from the table" for name in description.columns}
    return axes | {name: words.get(name, name) for name in description.datasets} | columns


def idle_labels(run: Run) -> list[str]:
    """Return a warning for each of the model's labels that no picture can show."""
    if not (labels := run.system.labels):
        return []
    system, job = run.system, Job.of(run)
    names = [*system.names, *system.event_names, *run.grid.own_names, *run.grid.axis_names]
    names += [*datasets_of(job), *job.feature_axes, "chaotic_share", "unstable_share", "energy"]
    return [
        f"model.labels: nothing is called {quoted(name)}; {suggestion(name, names)}"
        for name in labels
        if name.isidentifier() and name not in names
    ]
