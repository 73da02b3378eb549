"""The cells that get a colour of their own and an entry in the legend, and no place on a scale."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpumap.plots import colours
from gpumap.plots.cut import Cut
from gpumap.plots.words import called
from gpumap.results.analysis.quantity import selection_of
from gpumap.results.analysis.resonances import UNKNOWN, Resonances
from gpumap.results.reader import Store
from gpumap.status import Status, Verdict

Special = dict[str, tuple[Any, np.ndarray]]
"""The colour and the cells of each entry. No cell is in two."""
_LOST = (Status.FORBIDDEN, Status.ESCAPED, Status.FAILED, Status.UNFINISHED)
_NAMED_FAMILIES = 11
_COUNTED_CELLS = 2**18
_families: WeakKeyDictionary[Store, dict[int, list[int]]] = WeakKeyDictionary()


def _largest_families(resonances: Resonances) -> list[int]:
    """They are those of the whole result, so that a family has one colour in all its slices."""
    store, size = resonances.store, len(resonances.vectors)
    known = _families.setdefault(store, {})
    if size not in known:
        axes = store.run.grid.axis_names
        strides = dict.fromkeys(axes, 1)
        while (
            np.prod(lengths := -(-np.array(store.shape) // list(strides.values()))) > _COUNTED_CELLS
        ):
            strides[axes[int(np.argmax(lengths))]] *= 2
        sample = selection_of({x: slice(None, None, step) for x, step in strides.items()}, axes)
        counts = np.bincount(resonances.numbers(sample).ravel().clip(0), minlength=size)
        counts[0] = 0
        ranked = np.argsort(-counts, kind="stable")[:_NAMED_FAMILIES]
        known[size] = [int(number) for number in ranked if counts[number]]
    return known[size]


def _of_resonances(view: Cut, resonances: Resonances, has_run: np.ndarray) -> Special:
    largest = _largest_families(resonances)
    found: Special = {
        resonances.name(number): (colours.of_code(place), view.values == number)
        for place, number in enumerate(largest)
    }
    is_chaotic = has_run & (view.verdict_codes == Verdict.CHAOTIC)
    return found | {
        "other resonances": ("#7a7f87", (view.values > 0) & ~np.isin(view.values, largest)),
        "no resonance": (colours.BY_MEANING["regular"], (view.values == 0) & has_run & ~is_chaotic),
        "no usable frequency": ("#4d6b5c", (view.values == UNKNOWN) & has_run & ~is_chaotic),
        "chaotic": ("#d9dbe0", is_chaotic),
    }


def _of_codes(view: Cut, has_run: np.ndarray, taken: Special) -> Special:
    subject = view.subject
    found: Special = {}
    for code, meaning in subject.meanings.items():
        if subject.kind == "event":
            label = called(subject.store.system, meaning)
            label += " (event)" * (label in (*taken, *found))
            found[label] = (colours.of_code(code), view.values == code)
        elif code >= 0 or subject.kind == "status":
            colour = colours.BY_MEANING.get(meaning) or colours.of_code(code - 1)
            chosen = (view.values == code) & (has_run | np.isin(view.status, subject.shown_despite))
            found[meaning.replace("_", " ")] = (colour, chosen)
    return found


def _of_fates(view: Cut, has_run: np.ndarray) -> dict[str, np.ndarray]:
    subject = view.subject
    has_none = np.isnan(view.values)
    cells = {
        code.name.lower(): (view.status == code) & (has_none | (code not in subject.shown_despite))
        for code in _LOST
    }
    has_escaped = view.status == Status.ESCAPED
    if subject.is_made_of("misleads_at_exit"):
        cells["escaped"] = has_escaped
    is_time = str(subject.dataset).endswith("_t_sat") and subject.style.logarithmic
    cells["not saturated" if is_time else "no value"] = has_none & has_run
    is_line = len(view.axes) == 1 and subject.is_reduced
    if subject.kind == "event" or (subject.is_survival_time and has_escaped.any() and not is_line):
        cells["did not escape"] = has_run
    return cells


def special_cells(view: Cut, has_categories: bool, is_votes: bool) -> Special:
    subject = view.subject
    has_run = (view.status == Status.COMPLETED) | (view.status == Status.SATURATED)
    cells = _of_fates(view, has_run)
    if is_votes:
        split = (view.values > 0) & (view.values < 1)
        cells |= dict(zip(colours.AGREEMENT_COLOURS, (view.values == 0, split, view.values == 1)))
    named: Special = {name: (colours.BY_MEANING[name], chosen) for name, chosen in cells.items()}
    named |= _of_codes(view, has_run, named)
    if subject.resonances:
        named |= _of_resonances(view, subject.resonances, has_run)
    if has_categories and view.style.categories:
        for label, chosen, tint in view.style.categories(subject.store, view.values.astype(int)):
            named[label] = (colours.of_category(tint), chosen & has_run)
    for name, covered in view.covered.items():
        named = {x: (colour, chosen & ~covered) for x, (colour, chosen) in named.items()}
        named[name] = (colours.BY_MEANING[name], covered)
    return {name: pair for name, pair in named.items() if pair[1].any()}
