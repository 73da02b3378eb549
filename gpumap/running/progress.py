"""The progress bar, for terminals, logs and notebooks."""

import sys
import warnings
from typing import Any

from gpumap.results.journal import Span


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress:
    """Counts orbits; an orbit under way counts by its share of the time."""

    def __init__(self, total: int, finished: int, shown: bool) -> None:
        self.finished = finished
        self.under_way: dict[Span, float] = {}
        self.bar: Any = None
        if shown:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # tqdm asks for ipywidgets, but works without.
                from tqdm.auto import tqdm
            self.bar = tqdm(
                total=total,
                initial=finished,
                smoothing=0.02,
                miniters=0,
                mininterval=0.2 if in_notebook() or sys.stderr.isatty() else 10,
                bar_format="{l_bar}{bar}| {n:,.0f} of {total:,} orbits, {remaining} left",
            )

    def report(self, span: Span, orbits: float) -> None:
        """Worker threads may call this."""
        self.under_way[span] = orbits

    def finish(self, span: Span) -> None:
        self.under_way.pop(span, None)
        self.finished += span[1] - span[0]

    def show(self) -> None:
        if self.bar is not None:
            done = min(self.finished + sum(self.under_way.copy().values()), self.bar.total)
            self.bar.update(max(done - self.bar.n, 0))

    def close(self) -> None:
        if self.bar is not None:
            self.bar.n = min(self.finished + sum(self.under_way.values()), self.bar.total)
            self.bar.close()
