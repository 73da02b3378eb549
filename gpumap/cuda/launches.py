"""The shape of a launch: how many steps it takes, and how many threads a block has."""

import numpy as np

from gpumap.cuda.source import LARGEST_BLOCK, WARP

LAUNCH_SECONDS = 0.1
"""A display driver kills a launch after about 2 s. The margin covers steps that get dearer."""
PACK_AFTER = 1 / 16
"""Once this share of the orbits has ended, the others are packed together, so that few of a warp's
threads idle."""
_FEWEST_STEPS = 8
"""A shorter launch would mostly load and store the fields that it holds in registers."""
_MOST_STEPS = 2**30
_GROWTH = 1.25
"""A launch is then at most a quarter of the way so far, in case many orbits are about to end."""
_BLOCKS_A_PROCESSOR = 8
"""Every architecture can hold twice as many at once."""


def block_size(threads: int, processors: int) -> int:
    """Few orbits get small blocks, which spread over more of the card's processors."""
    size = WARP
    while size < LARGEST_BLOCK and threads > size * _BLOCKS_A_PROCESSOR * processors:
        size *= 2
    return size


class StepBudget:
    """The most steps of the next launch. They are bounded by the time that they take, and by the
    orbits that end meanwhile, since those can be packed away only between launches."""

    def __init__(self) -> None:
        self.steps = 1

    def update(self, taken: np.ndarray, goes_on: np.ndarray, load: float) -> None:
        """`taken` has each thread's steps in the last launch, and `goes_on` whether it still runs.
        `load` is that launch's time, in units of what it should have been."""
        longest = taken.max()
        by_time = longest / max(load, 1e-9)
        ended = 1 - goes_on.sum() / max(np.count_nonzero(taken), 1)
        by_endings = max(longest * PACK_AFTER / max(ended, 1e-9), longest / 4, _FEWEST_STEPS)
        # A budget that no orbit has used up says nothing about a longer one.
        most = max(_GROWTH * self.steps, _FEWEST_STEPS) if goes_on.any() else self.steps
        self.steps = max(int(min(by_time, by_endings, most, _MOST_STEPS)), 1)
