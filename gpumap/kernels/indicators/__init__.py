"""The indicators. Each is one file, and one line in `KINDS`."""

import re

from gpumap.errors import InputError, quoted, suggestion
from gpumap.kernels.indicators import (
    dig,
    fli,
    frequency,
    ftle,
    gali,
    ld,
    li,
    lyapunov,
    megno,
    ofli,
    rli,
    sali,
    spectra,
)
from gpumap.kernels.indicators.base import Indicator

KINDS: tuple[type[Indicator], ...] = (
    li.Li,
    lyapunov.Lyapunov,
    megno.Megno,
    fli.Fli,
    ofli.Ofli,
    rli.Rli,
    spectra.SpectralDistance,
    spectra.Spectrum,
    sali.Sali,
    gali.Gali,
    ftle.Ftle,
    ld.Descriptor,
    frequency.Frequency,
    frequency.Diffusion,
    dig.Digits,
)


def catalogue(size: int) -> dict[str, Indicator]:
    """Every indicator of a state with `size` components."""
    return {x.name: x for kind in KINDS for x in kind.of_size(size) if x.vectors <= size}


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
