"""Draws states over a finished panel, in whichever two variables its axes show."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gpumap.formula.evaluate import evaluate_arrays
from gpumap.results.reader import Store


def mark_states(
    ax: Axes,
    store: Store,
    states: np.ndarray,
    others: Mapping[str, Any] | None = None,
    **look: Any,
) -> None:
    """Draw the rows of `states` as points, or with a `linestyle` as a curve. `others` gives their
    parameters. Nothing is drawn if the axes show anything else."""
    system, others = store.system, others or {}
    parameters = [np.full(len(states), others.get(x, y)) for x, y in system.parameters.items()]
    periods = {
        system.variables[index]: evaluate_arrays([length], {"parameter": parameters}, len(states))[
            0
        ]
        for index, length in system.periods
    }
    known = {x: np.full(len(states), value) for x, value in others.items()} | dict(
        zip(system.variables, states.T)
    )
    if not {ax.get_xlabel(), ax.get_ylabel()} <= known.keys():
        return
    columns = []
    breaks = np.zeros(max(len(states) - 1, 0), bool)
    for name, limits in ((ax.get_xlabel(), ax.get_xlim()), (ax.get_ylabel(), ax.get_ylim())):
        column = known[name]
        if name in periods:  # An angle goes into the turn that the middle of the picture lies in.
            lowest = (
                np.maximum(np.mean(limits) - periods[name] / 2, min(limits)) - 1e-9 * periods[name]
            )
            column = (column - lowest) % periods[name] + lowest
            breaks |= abs(np.diff(column)) > periods[name][1:] / 2
        columns.append(column)
    x, y = (np.insert(column, 1 + np.flatnonzero(breaks), np.nan) for column in columns)
    limits_before = ax.get_xlim(), ax.get_ylim()
    look.setdefault("linestyle", "none")
    ax.plot(x, y, **look)
    ax.set(xlim=limits_before[0], ylim=limits_before[1])
