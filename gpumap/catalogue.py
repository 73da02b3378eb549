"""All indicators, integrators, recorders and kinds of model. To add one, add a line here."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pkgutil import resolve_name
from typing import Any

from gpumap.errors import InputError, quoted, suggestion
from gpumap.integrators.base import Integrator
from gpumap.models.kind import ModelKind
from gpumap.numerics.feature import Feature
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.numerics.recorder import Recorder
from gpumap.observers.indicators.base import Indicator

_CLASSES = [
    resolve_name(f"gpumap.{name}")
    for name in (
        "observers.indicators.li:Li",
        "observers.indicators.lyapunov:Lyapunov",
        "observers.indicators.megno:Megno",
        "observers.indicators.fli:Fli",
        "observers.indicators.ofli:Ofli",
        "observers.indicators.rli:Rli",
        "observers.indicators.spectra:SpectralDistance",
        "observers.indicators.spectra:Spectrum",
        "observers.indicators.sali:Sali",
        "observers.indicators.gali:Gali",
        "observers.indicators.ftle:Ftle",
        "observers.indicators.ld:Descriptor",
        "observers.indicators.frequency:Frequency",
        "observers.indicators.frequency:Diffusion",
        "observers.indicators.dig:Digits",
        "integrators.dopri8:Dopri8",
        "integrators.bulirsch_stoer:BulirschStoer",
        "integrators.taylor:Taylor",
        "integrators.rosenbrock:Rosenbrock",
        "integrators.symplectic:Symplectic",
        "integrators.iteration:Iteration",
        "planets.wisdom_holman:WisdomHolman",
        "observers.outputs.recorder:Outputs",
        "observers.section.recorder:Section",
        "observers.attractors.recorder:Attractors",
        "hybrid.reset_recorder:Resets",
        "observers.land:Land",
        "observers.poles:Poles",
        "observers.last_row:LastRow",
        "observers.lost_vectors:LostVectors",
        "observers.step_limit:StepLimit",
        "observers.phase_rounding:PhaseRounding",
        "observers.stranding:Stranding",
        "observers.unfollowed:Unfollowed",
        "observers.validity:Validity",
        "observers.verdict:VerdictRecorder",
        "models.formulas:Formulas",
        "planets.reader:PlanetReader",
    )
]
INDICATORS: list[type[Indicator]] = []
INTEGRATORS: dict[str, type[Integrator]] = {}
RECORDERS: list[type[Recorder]] = []
FEATURES: list[type[Feature]] = []
MODEL_KINDS: dict[str, type[ModelKind]] = {
    key: x for x in _CLASSES if issubclass(x, ModelKind) for key in x.kinds
}


def _by_name(features: Iterable[Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for feature in features:
        if found.setdefault(feature.name, feature) is not feature:
            raise DeclarationError(f"two features have the name {feature.name}")
    return found


@cache
def indicators_of_size(size: int) -> Mapping[str, Indicator]:
    """Every indicator of a state with `size` components."""
    return _by_name(x for kind in INDICATORS for x in kind.of_size(size) if x.vectors <= size)


def list_features(plug_ins: Sequence[type[Feature]] = ()) -> None:
    """Fill the tables above with gpumap's own features, and with these."""
    classes: list[Any] = [*_CLASSES, *plug_ins]
    INDICATORS[:] = [x for x in classes if issubclass(x, Indicator)]
    RECORDERS[:] = [x for x in classes if issubclass(x, Recorder)]
    INTEGRATORS.clear()
    INTEGRATORS.update(_by_name(x for x in classes if issubclass(x, Integrator)))
    FEATURES[:] = [*RECORDERS, *INTEGRATORS.values(), *INDICATORS]
    indicators_of_size.cache_clear()


list_features()


def find_indicator(name: str, size: int, is_map: bool) -> Indicator:
    for kind in INDICATORS:
        kind.refuse_name(name, size, is_map)
    if name not in (known := indicators_of_size(size)):
        if size == 1 and name in indicators_of_size(2):
            raise InputError(f"{quoted(name)} needs two or more dimensions; use li, megno or fli")
        raise InputError(f"unknown indicator {quoted(name)}; {suggestion(name, known)}")
    return known[name]
