"""Datasets whose numbers stand for words, and the cells in which a stored number is no value."""

import numpy as np

from gpumap.results.reader import Store
from gpumap.status import Status, Verdict

WITHOUT_ORBIT = (Status.FORBIDDEN, Status.UNFINISHED)


def kind_of(store: Store, name: str | None) -> str | None:
    """Return the usual name of a dataset of codes."""
    return next((x for x in store.flag_meanings if store.own(x) == name), None)


def words_of(store: Store, name: str | None) -> dict[int, str]:
    """Return the word for each code of this dataset, or nothing if it holds amounts."""
    if not (kind := kind_of(store, name)):
        return {}
    meanings = store.flag_meanings[kind]
    if kind == "event":  # Its -1 has no stored meaning.
        return {-1: "no event" if "none" in meanings.values() else "none"} | meanings
    return meanings


def has_categories(store: Store, name: str | None) -> bool:
    """Whether a feature draws this dataset by kinds, as it does the attractors' labels."""
    return name in store.datasets and bool(store.datasets[str(name)].categories)


def has_fillers(store: Store, name: str | None) -> bool:
    """Whether this dataset stores a number where others have NaN."""
    is_of_codes = kind_of(store, name) not in (None, "status") or has_categories(store, name)
    return is_of_codes or name in ("t_end", "crossings")


def without_fillers(store: Store, name: str, values: np.ndarray, status: np.ndarray) -> np.ndarray:
    """An event of -1 is a value: that orbit did not escape. Of a failed one, nobody knows."""
    is_filler = np.isin(status, WITHOUT_ORBIT)
    if (kind := kind_of(store, name)) == "verdict":
        is_filler = is_filler | (values == Verdict.NONE)
    elif kind == "event":
        is_filler = is_filler | (status == Status.FAILED)
    elif has_categories(store, name):
        is_filler = values < 0
    return np.where(is_filler, np.nan, values)


def in_order_of_chaos(verdicts: np.ndarray) -> np.ndarray:
    """Swap two codes, so that undecided lies between regular and chaotic. Twice undoes it."""
    swapped = Verdict.CHAOTIC + Verdict.UNDECIDED - verdicts
    return np.where(verdicts > Verdict.REGULAR, swapped, verdicts)


def way_to_shares(store: Store, name: str) -> str:
    """Say what to ask for in place of an average of these codes."""
    kind, words = kind_of(store, name), words_of(store, name)
    code = {"verdict": Verdict.REGULAR, "status": Status.ESCAPED, "event": 0}.get(str(kind), 1)
    meaning = f", which is the share of {words[code]!r}" if code in words else ""
    share = {"verdict": "chaotic_share, or ", "status": "survival, or ", "event": "survival, or "}
    condition = f"abs({name} - {code:d}) < 0.5" if code else f"abs({name}) < 0.5"
    return (
        f"take {share.get(str(kind), '')}the mean of a condition such as '{condition}'{meaning}. "
        "A plot with an axis as x shows all the shares"
    )
