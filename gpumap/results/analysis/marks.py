"""Quantities that are 1 or 0 in each cell, so that their mean is a share of the orbits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpumap.errors import InputError, quoted, suggestion
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.quantity import Box, OfCells, Quantity
from gpumap.results.analysis.resonances import USUAL_ORDER, Families, Resonances
from gpumap.results.classify import Classifier
from gpumap.results.reader import Selection, Store
from gpumap.results.shares import unstable_marks
from gpumap.settings import values as checks
from gpumap.status import Status, Verdict

SHARES = ("chaotic_share", "unstable_share")
RESONANCE, SURVIVAL = "resonance", "survival"


def own_word(store: Store, word: str) -> str:
    """The name of a field that is worked out on request. It yields to the user's names."""
    system = store.system
    taken = {*store.dimensions, *store.scales, *system.symbols, *system.definitions}
    while word in (*taken, *store.run.grid.own_names):
        word += "_"
    return word


def share_named(store: Store, field: str) -> str | None:
    return next((x for x in SHARES if own_word(store, x) == field), None)


class _Marks(OfCells):
    def counted(self, box: Box) -> np.ndarray:
        self._note_gaps(found := self.values(box), self._status(box))
        return found

    def warnings(self) -> list[str]:
        hint = "; it is the share of the survivors, and unstable_share counts all"
        return [x + hint * (Status.ESCAPED in self._left_out) for x in super().warnings()]


def marks(classifier: Classifier, share: str, with_undecided: bool = False) -> Quantity:
    """`share` is one of SHARES. With the undecided cells, it is the most that the share can be."""
    store = classifier.store
    plain: Callable[[Selection], np.ndarray] = partial(unstable_marks, store)
    if share == "chaotic_share":
        plain = partial(classifier.verdicts, classifier.leading(None))

    def compute(cells: Selection) -> np.ndarray:
        if not (with_undecided and classifier.own):
            return plain(cells)
        return np.where(store.read(classifier.own, cells) == Verdict.UNDECIDED, 1, plain(cells))

    return _Marks(store, share, compute)


def quantity_of(
    classifier: Classifier, field: Any, others: tuple[str, ...] = (), order: int = USUAL_ORDER
) -> Quantity:
    """Return a share's marks, the resonances up to `order`, or a formula. `others` are further
    names to suggest for a slip."""
    store, field = classifier.store, checks.text(field)
    if share := share_named(store, field):
        return marks(classifier, share)
    if field == own_word(store, RESONANCE):
        return Families(Resonances(store, order), field)
    try:
        return Formula(store, field, as_stored=True)
    except InputError as error:
        if not (field.isidentifier() and str(error).startswith("unknown name")):
            raise
    system, grid = store.system, store.run.grid
    names = [*store.dimensions, *others, *SHARES, RESONANCE, *grid.axis_names, *system.variables]
    names += [*list(system.parameters)[: system.model_parameter_count], *system.definitions]
    raise InputError(f"no field {quoted(field)}; {suggestion(field, [*names, *grid.own_names])}")
