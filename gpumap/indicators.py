"""The catalogue of indicators: what each needs, when it saturates, and how it is read."""

import re
from dataclasses import dataclass, replace

from gpumap.errors import InputError, quoted, suggestion

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Indicator:
    name: str
    label: str
    vectors: int
    """How many deviation vectors it follows."""
    saturation: float | None = None
    threshold: str | None = None
    """The border between order and chaos, as a formula of t."""
    decays: bool = False
    """Chaos drives it towards zero. Kernels then hold its natural logarithm."""
    logarithmic: bool = False
    """Best drawn on a logarithmic scale."""
    axis: str | None = None
    """The name of its own last axis, if it is more than one number."""

    @property
    def family(self) -> str:
        """The name without GALI's order."""
        return self.name.rstrip("0123456789")


def _alignment(name: str, label: str, vectors: int, threshold: str) -> Indicator:
    return Indicator(name, label, vectors, 1e-16, threshold, decays=True, logarithmic=True)


def _gali(order: int, size: int) -> Indicator:
    exponent = max(2 * order - size, 1)
    return _alignment(
        f"gali{order}", "GALI" + str(order).translate(_SUBSCRIPTS), order, f"t^-{exponent}"
    )


def catalogue(size: int) -> dict[str, Indicator]:
    """Every indicator of a state with `size` components."""
    sali = _alignment("sali", "SALI", 2, "1e-4")
    if size == 2:
        sali = replace(sali, threshold=_gali(2, size).threshold)
    indicators = [
        Indicator("li", "LI", 1, threshold="log(t)/t", logarithmic=True),
        Indicator("lyapunov", "Lyapunov exponent", size, axis="exponent"),
        Indicator("megno", "MEGNO", 1, 30, "3"),
        Indicator("fli", "FLI", size, 20, "log(t)/log(10)"),
        Indicator("ofli", "OFLI", size, 20, "log(t)/log(10)"),
        Indicator("rli", "RLI", 1, threshold="1e-10", logarithmic=True),
        Indicator("sd", "spectral distance", 2, logarithmic=True),
        Indicator("ssn", "S(s)", 1, axis="stretching"),
        sali,
        *(_gali(order, size) for order in range(2, size + 1)),
    ]
    return {indicator.name: indicator for indicator in indicators if indicator.vectors <= size}


def default_names(size: int, is_map: bool) -> list[str]:
    names = ["fli" if is_map or size == 1 else "ofli", "megno"]
    return [*names, f"gali{size}"] if size > 1 else names


def find(name: str, size: int, is_map: bool) -> Indicator:
    known = catalogue(size)
    if name == "ofli" and is_map:
        raise InputError("ofli needs a flow, and this model is a map; use fli")
    if name in known:
        return known[name]
    if size == 1 and (name in ("sali", "sd") or name.startswith("gali")):
        raise InputError(f"{quoted(name)} needs two or more dimensions; use li, megno or fli")
    if re.fullmatch(r"gali\d*", name):
        raise InputError(
            f"there is no {quoted(name)} in {size} dimensions; use gali2 to gali{size}"
        )
    raise InputError(f"unknown indicator {quoted(name)}; {suggestion(name, known)}")
