"""The explorer as users meet it."""

import os

from gpumap.api.portraits import load
from gpumap.api.result import Result
from gpumap.errors import notify
from gpumap.explorer.window import Explorer
from gpumap.running.progress import in_notebook


def explore(result: Result | str | os.PathLike[str]) -> Explorer:
    """Click through a result: see a cell's orbit, or compute a region again at a finer grid.

    In a notebook, run `%matplotlib widget` first. In a script, call `pyplot.show()` afterwards.

    Args:
        result: A result with two or more axes, or its file.

    Returns:
        The explorer, which has `figure`, `back()`, `save(path)` and `close()`.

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
