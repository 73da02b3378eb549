"""Finds the cells that a repeat changes for another reason than chaos, and what changed them."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpumap.numerics.design import Arrays, rows_of
from gpumap.numerics.statistics import is_shifted
from gpumap.running.audit.changes import Change, remedy_for
from gpumap.running.audit.repeats import NUDGE, ROUNDING, Repeats
from gpumap.status import Status, Verdict
from gpumap.wording import counted

MOST_DIFFERING = 0.02
"""No result fails for this share of its cells, or less."""
_MOST_OVERTURNED = 0.01
"""The same for verdicts. Eight twins confirm each of those, so fewer prove a fault."""
_CHANCE_IN_CELL, _CHANCE_OF_ALARM = 1e-3, 6e-3
"""About the first share of sound cells are disputed, on the very border of chaos. A count is
beyond chance if a sound sample reaches it with less than the second probability."""
_MOST_FOLLOWED_UP = 16
_TWINS_OF_VERDICT = 4
_NUDGES_ACROSS = np.geomspace(1e-10, 1e-7, 6).reshape(3, 2)
"""A border is looked for in three rounds, each with two twins to either side."""
_MOST_ON_SEPARATRIX = 0.2
_MOST_DIAGNOSED = 8


class Dispute(NamedTuple):
    cells: np.ndarray
    subject: str
    """The datasets that change."""
    culprits: list[Change]

    def text(self, repeats: Repeats) -> str:
        who = " and ".join(x.value for x in self.culprits)
        sample = counted(repeats.count, "repeated [cell|cells]")
        return f"with {who}, {self.subject} changed in {len(self.cells):,} of {sample}"

    def remedy(self, repeats: Repeats) -> str:
        return "; ".join(dict.fromkeys(remedy_for(x, repeats.run) for x in self.culprits))


def _are_too_many(count: int, total: int, share: float = MOST_DIFFERING) -> bool:
    mean = _CHANCE_IN_CELL * total
    fewer = sum(math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) for k in range(count))
    return count > share * total and 1 - fewer < _CHANCE_OF_ALARM


def _culprits(
    repeats: Repeats, cells: np.ndarray, differs: Callable[[np.ndarray, Arrays], np.ndarray]
) -> list[Change]:
    """Return the first change that alone changes most of these cells, or else all of them."""
    few = cells[:_MOST_DIAGNOSED]
    for change in repeats.changes:
        if differs(few, repeats.repeated_with([change], few)).mean() >= 0.5:
            return [change]
    return repeats.changes


def _confirmed(suspects: np.ndarray, stands: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Try the first suspects. If all but a few of those stand, the others are taken to."""
    tried, others = np.split(suspects, [_MOST_FOLLOWED_UP])
    standing = stands(tried)
    return np.append(standing, others) if len(standing) >= 0.75 * len(tried) else standing


def overturned(repeats: Repeats) -> np.ndarray:
    """Return the cells that are regular one time and chaotic the other."""
    pair = np.array([repeats.verdicts(repeats.stored), repeats.verdicts(repeats.again)])
    return np.flatnonzero(
        (pair == Verdict.REGULAR).any(axis=0) & (pair == Verdict.CHAOTIC).any(axis=0)
    )


def of_verdicts(repeats: Repeats) -> Iterator[Dispute]:
    """Chaos may overturn a verdict by chance. It does not do so for all twins of the repeat, while
    all twins of the stored run keep it."""
    stored = repeats.verdicts(repeats.stored)
    if not _are_too_many(len(suspects := overturned(repeats)), repeats.count, _MOST_OVERTURNED):
        return
    sizes = np.geomspace(10 * ROUNDING, NUDGE["double"], _TWINS_OF_VERDICT)

    def keeping(cells: np.ndarray, is_changed: bool) -> np.ndarray:
        """Count the twins of each cell that have its stored verdict."""
        repeated = cells.repeat(_TWINS_OF_VERDICT)
        shares = np.tile(sizes, len(cells))
        if is_changed:
            twins = repeats.computed(repeats.changed, repeated, repeats.moved(repeated, shares))
        else:
            shares = shares * NUDGE[repeats.run.settings.precision] / NUDGE["double"]
            twins = repeats.computed(repeats.job, repeated, repeats.stretched(repeated, shares))
        keeps = repeats.verdicts(twins) == stored[repeated]
        return np.asarray(keeps.reshape(len(cells), -1).sum(axis=1))

    def systematic(cells: np.ndarray) -> np.ndarray:
        cells = cells[keeping(cells, is_changed=True) == 0]
        return cells[keeping(cells, is_changed=False) == _TWINS_OF_VERDICT] if len(cells) else cells

    was_chaotic = (stored[suspects, None] == Verdict.CHAOTIC) * 1.0
    is_one_sided = is_shifted(was_chaotic, 1 - was_chaotic, np.ones_like(was_chaotic, bool))
    cells = suspects if is_one_sided else _confirmed(suspects, systematic)
    if _are_too_many(len(cells), repeats.count, _MOST_OVERTURNED):
        culprits = _culprits(repeats, cells, lambda few, x: repeats.verdicts(x) != stored[few])
        yield Dispute(cells, "the verdict", culprits)


def _differences(repeats: Repeats, names: list[str], cells: np.ndarray, other: Arrays) -> Arrays:
    by_name = repeats.comparisons_for(cells).by_name
    stored = rows_of(repeats.stored, cells)
    return {name: by_name[name].differ(stored, other) for name in names}


def of_values(repeats: Repeats, names: list[str]) -> Iterator[Dispute]:
    """Compare these datasets on the predictable orbits."""
    found = _differences(repeats, names, np.arange(repeats.count), repeats.again)
    suspects = np.flatnonzero(np.any(list(found.values()), axis=0) & repeats.may_be_predictable)
    if not _are_too_many(len(suspects), repeats.count):
        return
    cells = repeats.unexplained(suspects, names)

    def differs(few: np.ndarray, other: Arrays) -> np.ndarray:
        return np.asarray(np.any(list(_differences(repeats, names, few, other).values()), axis=0))

    if _are_too_many(len(cells), repeats.count):
        subject = ", ".join(name for name in names if found[name][cells].any())
        yield Dispute(cells, subject, _culprits(repeats, cells, differs))


def of_fates(repeats: Repeats, names: list[str]) -> Iterator[Dispute]:
    """Chaos changes the fates of single orbits, but as many one way as the other."""
    cells = np.flatnonzero(repeats.again["status"] != Status.UNFINISHED)
    for name in names:
        comparison = repeats.comparisons.by_name[name]
        if not (comparison.is_code and len(cells)):
            continue
        first, second = (comparison.columns(x)[cells] for x in (repeats.stored, repeats.again))
        if is_shifted(first, second, first != second):
            changed = cells[(first != second).any(axis=1)]
            culprits = _culprits(
                repeats,
                changed,
                lambda few, x: _differences(repeats, [name], few, x)[name],  # noqa: B023
            )
            yield Dispute(changed, name, culprits)
            return


def _parted(repeats: Repeats, name: str, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Tell where a dataset's values on one side lie clear of those on the other.

    `sides` has the axes (side, twin, cell, column).
    """
    low, high = sides.min(axis=1), sides.max(axis=1)
    below, above = high.min(axis=0), low.max(axis=0)
    is_clear = above - below > (high - low).max(axis=0)
    apart = repeats.comparisons_for(cells).by_name[name].apart(below, above)
    return np.asarray((is_clear & apart).any(axis=1))


def of_borders(repeats: Repeats, names: list[str]) -> Iterator[Dispute]:
    """Find the starts that lie on the very border between two outcomes, so that rounding decides.

    Chaos scatters nearby starts at random. Here all those to one side have one outcome, and all
    those to the other side another.
    """
    asked = names
    names = list(dict.fromkeys([*asked, "final_state"]))
    found = _differences(repeats, names, np.arange(repeats.count), repeats.again)
    is_suspect = np.any(list(found.values()), axis=0) & repeats.may_be_predictable
    start = repeats.comparisons.start
    span = repeats.run.settings.span
    # An orbit that stays exactly at its start is right, however unstable.
    is_suspect &= start.gaps(repeats.stored["final_state"], start.state.T, span).any(axis=1)
    cells = np.flatnonzero(is_suspect)
    tried = min(len(cells), _MOST_FOLLOWED_UP)
    seen = {name: np.empty((2, 0, len(cells), 0)) for name in names}
    parted: Arrays = {}
    for nudges in _NUDGES_ACROSS:
        paid = np.isin(cells, repeats.affordable(cells[:_MOST_FOLLOWED_UP], 2 * len(nudges)))
        if not _are_too_many(int(paid.sum()), repeats.count):
            return
        cells = cells[paid]
        repeated = np.tile(cells, 2 * len(nudges))
        shares = np.append(-nudges, nudges).repeat(len(cells))
        twins = repeats.computed(repeats.changed, repeated, repeats.stretched(repeated, shares))
        for name in names:
            new = repeats.comparisons.by_name[name].columns(twins)
            new = new.reshape(2, len(nudges), len(cells), -1)
            old = seen[name][:, :, paid]
            seen[name] = np.concatenate([old, new], axis=1) if old.size else new
        parted = {name: _parted(repeats, name, cells, seen[name]) for name in names}
        stays = np.any(list(parted.values()), axis=0)
        cells = cells[stays]
        seen = {name: values[:, :, stays] for name, values in seen.items()}
    changed = [name for name in names if parted[name].any()]
    # A round grid often has a few points on a separatrix. Where those end harms no map.
    is_common = is_suspect.mean() > _MOST_ON_SEPARATRIX and len(cells) > tried / 4
    if _are_too_many(len(cells), repeats.count) and (is_common or set(changed) & set(asked)):
        yield Dispute(cells, ", ".join(changed), [Change.START])


def audited_names(repeats: Repeats) -> list[str]:
    """Return the datasets of the fates and the outputs. No first vector has a part in those."""
    job = repeats.job
    names = ["status", job.own_name("event"), "t_end", *job.settings.outputs]
    if not (job.design.vectors or job.system.events or job.settings.outputs):
        names.append("final_state")  # It is all that such a run tells.
    return [x for x in names if x in repeats.comparisons.by_name and x in repeats.stored]
