"""Phase-space portraits: maps of chaos indicators from a formula.

    result = gpumap.run("henon-heiles")
    result.plot("megno")

The names in __all__ are the public interface. Everything in the submodules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gpumap.errors import InputError
from gpumap.version import __version__

if TYPE_CHECKING:
    from gpumap.api.explore import explore
    from gpumap.api.model import Model
    from gpumap.api.orbit import Orbit, orbit
    from gpumap.api.periodic import PeriodicOrbits
    from gpumap.api.portraits import extend, load, periodic_orbits, plan, run
    from gpumap.api.result import Result

__all__ = [
    "InputError",
    "Model",
    "Orbit",
    "PeriodicOrbits",
    "Result",
    "__version__",
    "explore",
    "extend",
    "load",
    "orbit",
    "periodic_orbits",
    "plan",
    "run",
]

# Imported on first use, so that the command line starts at once.
_MODULES = {
    "Model": "model",
    "Result": "result",
    "Orbit": "orbit",
    "orbit": "orbit",
    "explore": "explore",
    **dict.fromkeys(("run", "plan", "extend", "load", "periodic_orbits"), "portraits"),
    "PeriodicOrbits": "periodic",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'gpumap' has no attribute {name!r}")
    return getattr(import_module(f"gpumap.api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
