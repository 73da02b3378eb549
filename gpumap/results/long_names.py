"""What each dataset and axis of a result holds, in words, for other programs' plots."""

import unicodedata

from gpumap.jobs.job import Job
from gpumap.results.description import Description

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
