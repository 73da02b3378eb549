"""Pictures of results and orbits."""

import os
import sys
from importlib import import_module


def _import_matplotlib() -> None:
    """A program that Jupyter starts inherits its MPLBACKEND. If that back end is not installed
    here, matplotlib cannot be imported, though a picture in a file needs no back end."""
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    try:
        matplotlib = import_module("matplotlib")
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        try:
            matplotlib.rcParams["backend"] = backend
        except ValueError:
            matplotlib.rcParams["backend"] = "agg"


_import_matplotlib()
