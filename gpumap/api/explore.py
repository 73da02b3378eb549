"""The explorer as users meet it."""

import os

from gpumap.api.portraits import load
from gpumap.api.result import Result
from gpumap.errors import notify
from gpumap.explorer.window import Explorer
from gpumap.running.progress import in_notebook


def explore(result: Result | str | os.PathLike[str]) -> Explorer:
    """Click through a result, or a result file.

    In a notebook, run `%matplotlib widget` first. In a script, call `pyplot.show()` afterwards.
    """
    explorer = Explorer((result if isinstance(result, Result) else load(result))._store)
    if in_notebook() and not hasattr(explorer.figure.canvas, "comm"):
        notify("this picture takes no clicks; run %matplotlib widget first")
    return explorer
