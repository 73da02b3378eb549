"""The explorer as users meet it."""

import os

from gpumap.api.orbit import Orbit
from gpumap.api.portraits import load
from gpumap.api.result import Result
from gpumap.errors import notify
from gpumap.explorer.window import Window
from gpumap.running.progress import in_notebook


class Explorer(Window):
    """From `explore`. It offers `figure`, `result`, `orbit`, `back`, `save` and `close`."""

    @property
    def result(self) -> Result:
        """The view that is shown."""
        return Result(self._store)

    @property
    def orbit(self) -> Orbit | None:
        """The orbit that was clicked last, once it is drawn."""
        return None if self._orbit is None else Orbit(self._orbit, None)


def explore(result: Result | str | os.PathLike[str]) -> Explorer:
    """Click through a result: see a cell's orbit, or compute a region again at a finer grid.

    In a notebook, run `%matplotlib widget` first. In a script, call `pyplot.show()` afterwards.

    Args:
        result: A result with two or more axes, or its file.

    Returns:
        The explorer, which has `figure`, `back()`, `save(path)` and `close()`. Its `result` is the
        view that is shown, and its `orbit` the one that was clicked last.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> result = gpumap.run("standard-map", grid=grid, progress=False)
        >>> explorer = gpumap.explore(result)
        >>> explorer.close()
    """
    explorer = Explorer((result if isinstance(result, Result) else load(result))._store)
    if in_notebook() and not hasattr(explorer.figure.canvas, "comm"):
        notify("this picture takes no clicks; run %matplotlib widget first")
    return explorer
