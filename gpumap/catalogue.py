"""All indicators, integrators, recorders and kinds of model. To add one, add a line here."""

from pkgutil import resolve_name

from gpumap.errors import InputError, quoted, suggestion
from gpumap.kernels.feature import Feature
from gpumap.kernels.indicators.base import Indicator
from gpumap.kernels.integrators.base import Integrator
from gpumap.kernels.outputs.feature import Outputs
from gpumap.kernels.recorder import Recorder
from gpumap.models.kind import ModelKind

_CLASSES = [
    resolve_name(f"gpumap.{name}")
    for name in (
        "kernels.indicators.li:Li",
        "kernels.indicators.lyapunov:Lyapunov",
        "kernels.indicators.megno:Megno",
        "kernels.indicators.fli:Fli",
        "kernels.indicators.ofli:Ofli",
        "kernels.indicators.rli:Rli",
        "kernels.indicators.spectra:SpectralDistance",
        "kernels.indicators.spectra:Spectrum",
        "kernels.indicators.sali:Sali",
        "kernels.indicators.gali:Gali",
        "kernels.indicators.ftle:Ftle",
        "kernels.indicators.ld:Descriptor",
        "kernels.indicators.frequency:Frequency",
        "kernels.indicators.frequency:Diffusion",
        "kernels.indicators.dig:Digits",
        "kernels.integrators.dopri8:Dopri8",
        "kernels.integrators.bulirsch_stoer:BulirschStoer",
        "kernels.integrators.taylor:Taylor",
        "kernels.integrators.symplectic:Symplectic",
        "kernels.integrators.iterate:Iteration",
        "planets.wisdom_holman:WisdomHolman",
        "kernels.section.feature:Section",
        "kernels.attractors.feature:Attractors",
        "kernels.resets.feature:Resets",
        "kernels.land:Land",
        "kernels.validity:Validity",
        "models.formulas:Formulas",
        "planets.reader:PlanetReader",
    )
]
INDICATORS: list[type[Indicator]] = [x for x in _CLASSES if issubclass(x, Indicator)]
INTEGRATORS: dict[str, type[Integrator]] = {
    x.name: x for x in _CLASSES if issubclass(x, Integrator)
}
MODEL_KINDS: dict[str, type[ModelKind]] = {
    key: x for x in _CLASSES if issubclass(x, ModelKind) for key in x.kinds
}
RECORDERS: list[type[Recorder]] = [x for x in _CLASSES if issubclass(x, Recorder)]
FEATURES: list[type[Feature]] = [Outputs, *RECORDERS, *INTEGRATORS.values(), *INDICATORS]


def indicators_of_size(size: int) -> dict[str, Indicator]:
    """Every indicator of a state with `size` components."""
    return {x.name: x for kind in INDICATORS for x in kind.of_size(size) if x.vectors <= size}


def find_indicator(name: str, size: int, is_map: bool) -> Indicator:
    for kind in INDICATORS:
        kind.refuse_name(name, size, is_map)
    if name not in (known := indicators_of_size(size)):
        if size == 1 and name in indicators_of_size(2):
            raise InputError(f"{quoted(name)} needs two or more dimensions; use li, megno or fli")
        raise InputError(f"unknown indicator {quoted(name)}; {suggestion(name, known)}")
    return known[name]
