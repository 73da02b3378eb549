"""The names and the units of columns, as VizieR and the NASA Exoplanet Archive write them."""

import re
from collections.abc import Collection, Mapping
from itertools import combinations

from gpumap.inputs.draws import CORRELATION, ERROR

_SKY_NAMES = {
    "ra": ("RA_ICRS", "RAdeg", "RAICRS", "_RAJ2000", "RAJ2000"),
    "dec": ("DE_ICRS", "DEdeg", "DEICRS", "_DEJ2000", "DEJ2000", "DE"),
    "parallax": ("Plx", "sy_plx", "plx_value"),
    "distance": ("sy_dist",),
    "pmra": ("pmRA", "sy_pmra"),
    "pmdec": ("pmDE", "sy_pmdec"),
    "radial_velocity": ("RV", "HRV", "RVDR2", "st_radv"),
}
"""The other names of each of Gaia's columns. The first that a table has is taken."""
_IN_CORRELATIONS = {"ra": "RA", "dec": "DE", "parallax": "Plx", "pmra": "pmRA", "pmdec": "pmDE"}
_COLUMN_COMMENT = re.compile(
    r"^# *COLUMN +(\w+):[^\n]*\[([^][\n]+)\](?: \w+ Unc)?\W*$", re.MULTILINE
)
_SUFFIXES = {"solar": "sun", "jupiter": "jup", "earth": "earth"}


def other_names(
    names: Collection[str], sky: Collection[str], renamed: Mapping[str, str | int]
) -> dict[str, tuple[str, ...]]:
    """Return what else a table may call the sky's columns, and the errors of any."""
    found = {name: _SKY_NAMES[name] for name in sky}
    for name in names:
        columns = [renamed[name]] if name in renamed else [name, *found.get(name, ())]
        errors = (
            f"{column}err1" if re.match("(pl|st|sy)_", column) else f"e_{column}"
            for column in columns
            if isinstance(column, str)
        )
        found[name + ERROR] = tuple(x for x in errors if x not in names)
    for (a, first), (b, second) in combinations(_IN_CORRELATIONS.items(), 2):
        found[f"{a}_{b}{CORRELATION}"] = (f"{first}{second}cor",)
    return found


def _as_unit(text: str) -> str:
    match = re.fullmatch(r"(solar|jupiter|earth) (m)?(?:ass(?:es)?|radius|radii)", text.lower())
    return ("M" if match[2] else "R") + _SUFFIXES[match[1]] if match else text


def commented_units(text: str) -> dict[str, str]:
    """Read lines such as "# COLUMN pl_bmassj: Planet Mass [Jupiter Mass]"."""
    return {name: _as_unit(unit) for name, unit in _COLUMN_COMMENT.findall(text[:100_000])}
