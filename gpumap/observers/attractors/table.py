"""The table of a result's attractors: its columns, its lines in the summary, and its pictures."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.numerics.datasets import Category, Panel, ResultView
from gpumap.numerics.design import Arrays
from gpumap.status import Status
from gpumap.wording import counted

TABLE, SEARCH = "attractors", "attractor search"
"""The result's tables: one row an attractor, and one row with what the search met on its way."""
KINDS = ("point", "cycle", "torus", "chaotic")
POINT, CYCLE, TORUS, CHAOTIC = range(4)
LOST, NOT_SETTLED = -1, -2
_MOST_LINES, _MOST_COLOURS = 12, 12


def attractors_of(result: ResultView) -> Arrays:
    """Return the table as users see it."""
    stored = result.table(TABLE)
    if not stored:
        raise InputError("this result has no attractors; finish a run with attractors = true")
    numbers = {name: stored[name][:, 0] for name in ("share", "kind", "period", "li", "branch")}
    table = numbers | {x: numbers[x].astype(int) for x in ("period", "branch")}
    table |= {
        "kind": np.array(KINDS)[numbers["kind"].astype(int)],
        "state": stored["points"][:, : result.system.size],
    }
    swept = dict(zip(result.system.parameters, stored["parameters"].T))
    return table | {(f"{x}_" if x in table else x): swept[x] for x in result.swept}


def _name(kind: str, period: int) -> str:
    return f"period {period}" if kind == "cycle" else kind


def _symmetry(result: ResultView) -> str:
    """Earlier releases looked for none."""
    (is_moved,) = result.table(SEARCH).get("symmetric", np.zeros((1, 0)))
    names = [result.system.variables[index] for index in np.flatnonzero(is_moved)]
    listed = ", ".join(names[:6]) + (" and more" if len(names) > 6 else "")
    return f", each with its images under a continuous symmetry of {listed}" if names else ""


def summary_lines(result: ResultView) -> Iterator[str]:
    if not result.table(TABLE):
        return
    table = attractors_of(result)
    sets = int(result.table(SEARCH)["parameter_sets"][0, 0])
    count = len(table["share"])
    symmetry = _symmetry(result) if count else ""
    if sets > 1:
        kinds = (f"{n:,} {x}" for x in KINDS if (n := (table["kind"] == x).sum()))
        listed = f" ({', '.join(kinds)})" if count else ""
        yield f"attractors: {count:,} for {sets:,} sets of parameters{listed}{symmetry}"
        return
    yield f"attractors: {count:,}{symmetry}"
    if count:
        variables = ", ".join(result.system.variables[:6])
        yield f"  number    share  kind     period         li  state ({variables})"
    for i in range(min(count, _MOST_LINES)):
        # What is left of an exact zero would show as 1e-17.
        state = table["state"][i] * (
            abs(table["state"][i]) > 1e-9 * result.table(TABLE)["sizes"][i]
        )
        yield (
            f"  {i:6}  {table['share'][i]:7.2%}  {table['kind'][i]:8} {table['period'][i] or '':6} "
            f"{table['li'][i]:10.3g}  " + " ".join(f"{x + 0.0:.6g}" for x in state[:6])
        )
    if count > _MOST_LINES:
        yield f"  and {count - _MOST_LINES:,} more; see Result.attractors()"


def warnings(result: ResultView) -> Iterator[str]:
    found = {name: float(rows[0, 0]) for name, rows in result.table(SEARCH).items()}
    if count := int(found.get("without_friction", 0)):
        cells = counted(count, "[cell has|cells have]")
        yield f"{cells} no attractor, as the model keeps the volume of phase space"
    if count := int(found.get("on_saddles", 0)):
        yield counted(
            count,
            "[cell is|cells are] not settled, as [it sits|they sit] on a point or a cycle that "
            "does not attract its neighbours",
        )
    if count := int(found.get("in_families", 0)):
        yield counted(
            count,
            "[cell is|cells are] not settled, as [its|their] neighbours neither return nor leave, "
            "as where a symmetry or a conserved quantity makes a continuous family of points or "
            "cycles; write the model without that, as in amplitudes and differences of phases",
        )
    if found.get("listed_families"):
        yield (
            "the tori or chaotic sets that are listed are members of a continuous family, so their "
            "number means nothing; write the model without its symmetry, or make its conserved "
            "quantity a parameter"
        )
    if count := int(found.get("unexamined", 0)):
        yield counted(
            count,
            "[cell is|cells are] not settled, as the search for attractors reached its bound on "
            "work; raise t_max, which raises that bound, or take fewer attractors into the grid",
        )
    if count := int(found.get("wandering", 0)):
        lifetime = found["lifetime"]
        reason = ""
        if lifetime > 0:
            reason = f", as in a chaotic transient that lasts about {lifetime:.2g}"
        end = result.settings.t_start + result.settings.direction * float(
            f"{found['time_to_settle']:.0e}"
        )
        cells = counted(count, "[cell is|cells are]")
        yield f"{cells} not settled{reason}; try t_max = {end:.6g}"


def _colour_groups(result: ResultView) -> tuple[np.ndarray, list[str]]:
    """Return the colour's number for each attractor, and the legend's label for each colour.

    Along one parameter a colour follows a branch. Over several it shows the kind and the period.
    """
    table = attractors_of(result)
    names = [_name(*pair) for pair in zip(table["kind"], table["period"])]
    if len(result.parameter_axes) > 1:
        labels = list(dict.fromkeys(names))
        return np.array([labels.index(x) for x in names], int), labels
    if result.parameter_axes:
        return table["branch"], [f"branch {x}" for x in range(table["branch"].max(initial=-1) + 1)]
    return np.arange(len(names)), [f"{i}: {name}" for i, name in enumerate(names)]


def categories(result: ResultView, labels: np.ndarray) -> list[Category]:
    waiting = Category("not settled", labels == NOT_SETTLED, "#14162e")
    if not result.table(TABLE):
        return [waiting]
    groups, names = _colour_groups(result)
    own = np.append(groups, [-1, -1])[labels]
    named = (Category(name, own == i, i) for i, name in enumerate(names[:_MOST_COLOURS]))
    return [*named, Category("others", own >= _MOST_COLOURS, "#7a7f87"), waiting]


def marks(result: ResultView, labels: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Yield some points of each attractor that these cells reach, with its colour."""
    if result.table(TABLE) and len(shown := np.unique(labels[labels >= 0])) <= _MOST_COLOURS:
        groups, _ = _colour_groups(result)
        for number in shown[groups[shown] < _MOST_COLOURS]:
            points = result.table(TABLE)["points"][number].reshape(-1, result.system.size)
            yield points[np.isfinite(points[:, 0])], int(groups[number])


def paint_shares(panel: Panel) -> None:
    """Draw each attractor's share of the cells against the parameter."""
    result = panel.result
    if not result.parameter_axes or result.parameter_axes[0] not in result.scales:
        raise InputError("basin_shares needs attractors = true, and an axis that is a parameter")
    name = result.own_name("attractor")
    axis = result.parameter_axes[0]
    labels = panel.along(name, axis)
    allowed = panel.along("status", axis) != Status.FORBIDDEN
    escaped = Category("escaped or failed", (labels == LOST) & allowed, "#9aa0a8")
    for label, cells, colour in (*categories(result, labels), escaped):
        if cells.any():
            shares = cells.sum(axis=1) / allowed.sum(axis=1).clip(1)
            look: dict[str, Any] = {"color": panel.colour(colour), "label": label, "markersize": 3}
            panel.ax.plot(result.scales[axis], np.where(shares > 0, shares, np.nan), ".-", **look)
    panel.ax.set_xlabel(axis, parse_math=False)
    panel.ax.set(ylabel="share of the cells", ylim=(0, 1.02))
    panel.ax.set_xscale("log" if panel.is_log(axis) else "linear")
    panel.legend_beside()
