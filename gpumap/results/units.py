"""The units of a result's axes and datasets, where the model knows them."""

import numpy as np

from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.parser import parse
from gpumap.formula.result_traits import result_traits
from gpumap.formula.system import System
from gpumap.formula.tokens import tokenize
from gpumap.formula.units import NUMBER, TIME, Dimension
from gpumap.jobs.job import Job


def _dimension_of(text: str, system: System) -> Dimension | None:
    """A formula has the powers by which its value follows a change of the variables' units. That
    tells nothing if it holds a parameter or a constant, which would not change with them."""
    known = result_traits(system).dimensions
    if text.strip() in known:
        return known[text.strip()]
    words = {x.text for x in tokenize(text)} & system.names.keys()
    if not words or not words <= known.keys() & set(system.variables):
        return None
    states = np.random.default_rng(0).uniform(1, 2, (system.size, 4))
    powers = np.array([known.get(name, NUMBER) for name in system.variables])
    scaled = [states, *(states * 2.0 ** own[:, None] for own in powers.T)]
    first, *others = (
        evaluate_arrays([parse(text, system.names)], {"state": x}, 4)[0] for x in scaled
    )
    with np.errstate(all="ignore"):
        found = np.log2(np.array(others) / first)
    length, time, mass = found[:, 0].round(6)
    return (length, time, mass) if (np.ptp(found, axis=1) < 1e-9).all() else None


def unit_labels(job: Job) -> dict[str, str]:
    """Return the unit of each variable, parameter, axis and dataset that has a known one."""
    system = job.system
    units = job.system.units
    if not units.texts:
        return {}
    dimensions: dict[str, Dimension | None] = {
        "t": TIME,
        "time": TIME,
        **result_traits(system).dimensions,
        "t_end": TIME,
    }
    dimensions |= {name: x.dimension for name, x in job.datasets.items()}
    for name, output in job.settings.outputs.items():
        kind, text = next(iter(output.items()))
        if (
            (own := _dimension_of(text, system))
            and kind == "integral"
            and output.get("over") != "section"
        ):
            own = (own[0], own[1] + 1, own[2])
        dimensions[name] = own
    for name in job.axis_names:  # An axis of the user's may be called time.
        dimensions[name] = result_traits(system).dimensions.get(name)
    labels = {name: own and units.label(own) for name, own in dimensions.items()}
    labels |= dict.fromkeys(result_traits(system).parameters_in_degrees, "deg")
    labels |= {
        name: "rad" for name, output in job.settings.outputs.items() if "libration" in output
    }
    for name in (x for x, own in job.datasets.items() if own.axes == ("time",)):
        labels[name] = labels[name] or labels.get(job.datasets[name].label)
    return {name: label for name, label in labels.items() if label}
