"""Labels that come from all cells at once, such as those of attractors, are checked by grouping the
sample anew. Its numbers may differ, but the same cells must belong together."""

from collections.abc import Iterator

import numpy as np

from gpumap.formula.system import Cells
from gpumap.running.audit.repeats import Finding
from gpumap.running.check.cells import CheckedCells
from gpumap.running.conclusions import concluders_of
from gpumap.wording import counted

_MOST_DIFFERING = 0.05
"""Twins that agree by chance hide some of the cells on a fractal border."""
_TWINS = 3


def _split_or_merged(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Mark the cells whose pair of labels is not the most common one for both of them."""
    pairs, places, counts = np.unique(
        np.c_[first, second], axis=0, return_inverse=True, return_counts=True
    )
    is_usual = [
        count == counts[(pairs == pair).any(axis=1)].max()
        and (min(pair) >= 0 or pair[0] == pair[1])
        for pair, count in zip(pairs, counts)
    ]
    return ~np.array(is_usual, bool)[places.ravel()]


def by_grouping_again(sample: CheckedCells) -> Iterator[Finding]:
    for module, (name, stored) in zip(concluders_of(sample.other), sample.labels.items()):
        every = np.arange(sample.count)
        twins = sample.twins(every, _TWINS, widest=100)
        arrays = {x: np.concatenate([sample.again[x], twins[x]]) for x in module.NEEDED}
        cells: Cells = sample.cells.take(np.append(every, every.repeat(_TWINS)))
        labels = module.labels_of(sample.other, arrays, cells)
        again, others = labels[: sample.count], labels[sample.count :].reshape(-1, _TWINS)
        is_firm = (others == again[:, None]).all(axis=1)
        count = int(_split_or_merged(stored[is_firm], again[is_firm]).sum())
        firm = counted(int(is_firm.sum()), "[cell|cells] whose twins share [its|their]")
        text = f"{firm} {name}: {count:,} differ"
        yield Finding(
            text, sample.more_accuracy if count > _MOST_DIFFERING * is_firm.sum() else None
        )
