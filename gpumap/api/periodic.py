"""Periodic orbits as users meet them."""

import io
import re
import zipfile
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.fields.storage import stored_arrays
from gpumap.files import Destination, read_arrays, write_arrays, writing
from gpumap.inputs.cells import StateList, allowed_cells
from gpumap.results.migration import absent
from gpumap.results.stored_run import stored_run
from gpumap.settings import values
from gpumap.version import FORMAT_VERSION
from gpumap.wording import counted

if TYPE_CHECKING:
    from gpumap.periodic.search import Found

MAX_PERIOD = 1000
_MOST_LINES = 40
_FIELDS = "model fields/"


def read_periods(value: Any) -> list[int]:
    """Take a number, a list, or text such as "1-8,12"."""
    with located("periods"):
        if isinstance(value, str):
            periods: list[int] = []
            for part in re.findall(r"[^,\s]+", re.sub(r"\s*[-–]\s*", "-", value)):
                first, dash, last = part.partition("-")
                low, high = (
                    values.count(x or "0", MAX_PERIOD) for x in (first, last if dash else first)
                )
                periods += range(low, high + 1)
        else:
            items = values.listed(value) if np.ndim(value) or isinstance(value, range) else [value]
            periods = [values.count(x, MAX_PERIOD) for x in items]
        if not periods:
            raise InputError("give at least one, as in 3 or 1-8")
    return sorted(set(periods))


class PeriodicOrbits:
    """Distinct periodic orbits, from `periodic_orbits` or `load`.

    `found[name]` is an array with one row an orbit:

    - `period` is the least number of iterations, or of crossings of the section.
    - `time` is how long one turn takes.
    - `state` is one of its points, and `points` has all of them and then NaN.
    - `multipliers` are the Floquet multipliers, by falling size.
    - `stable` says whether none of them lies outside the unit circle by more than its error.
    - `decided` is false if that error may hide a weak instability.
    - `isolated` is false if a further multiplier is 1, as in a family of orbits.
    - `residual` is the largest gap between a point's image and the next point, as a share of its
      size.
    - `parameters` are those of the model, and `energy` is there if it is conserved.

    Examples:
        >>> grid = {"axes": {"x": [0, "2*pi", 20], "p": ["-pi", "pi", 20]}}
        >>> found = gpumap.periodic_orbits("standard-map", 1, grid=grid, progress=False)
        >>> int(found["stable"].sum()), len(found)
        (3, 6)
    """

    def __init__(self, found: "Found") -> None:
        self._found = found

    def __len__(self) -> int:
        return len(self._found.arrays["period"])

    @property
    def fields(self) -> list[str]:
        """The names that `found[name]` takes."""
        return [name for name in self._found.arrays if name != "seeds"]

    def __getitem__(self, field: str) -> np.ndarray:
        if not isinstance(field, str) or field not in self.fields:
            raise InputError(f"no field {quoted(field)}; {suggestion(field, self.fields)}")
        return self._found.arrays[field].copy()

    def _line(self, number: int) -> str:
        own = {name: self._found.arrays[name][number] for name in self.fields}
        largest = own["multipliers"][0]
        word = "stable" if own.get("decided", True) else "undecided"
        size = word if own["stable"] else f"{largest if largest.imag else largest.real:.6g}"
        numbers = f"{own['period']:8}  {own['time']:12.10g}  {size:>18}  {own['residual']:8.0e}  "
        return numbers + " ".join(f"{x:.10g}" for x in own["state"][:6])

    def summary(self) -> str:
        """Return the table that `gpumap periodic` prints."""
        (run, arrays), count = self._found, len(self)
        periods, tried, converged = arrays["seeds"].T
        counts = ", ".join(f"{(arrays['period'] == x).sum():,} of period {x}" for x in periods)
        variables = ", ".join(run.system.variables[:6])
        heading = f"  period          time  largest multiplier  residual  state ({variables})"
        lines = [
            f"{run.title}: {count:,} periodic orbit{'' if count == 1 else 's'} ({counts})",
            f"seeds: {tried[0]:,} for each period; {(tried - converged).sum():,} of the "
            f"{tried.sum():,} searches did not converge",
            *([heading] if count else []),
            *map(self._line, range(min(count, _MOST_LINES))),
            *([f"  and {count - _MOST_LINES:,} more"] if count > _MOST_LINES else []),
        ]
        if families := int((~arrays["isolated"]).sum()):
            lines.append(
                "warning: "
                + counted(
                    families,
                    "[orbit has|orbits have] a further multiplier of 1, so [it|they] may be any "
                    "[member|members] of a family, or at a bifurcation",
                )
            )
        if (is_undecided := ~arrays.get("decided", np.ones(count, bool))).any():
            orbits = counted(int(is_undecided.sum()), "[orbit|orbits]")
            lines.append(
                f"warning: cannot tell the stability of {orbits}, as multipliers are within their "
                "error of the unit circle; after a close approach, count the "
                "coordinates from the body that is approached"
            )
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def save(self, path: Destination) -> None:
        """Write an .npz archive, which `gpumap.load` and `numpy.load` both open.

        Args:
            path: The file's path, or a file that is open for writing bytes.
        """
        run, arrays = self._found
        # One cell stands in for the seeds, which may have come from a file.
        states, parameters = allowed_cells(run.grid, 1)
        system = run.system.with_parameters(
            dict(zip(run.system.parameters, map(float, parameters[:, 0])))
        )
        text = (
            replace(run, system=system, grid=StateList.of(system, states.T))
            .with_settings(backend="auto", threads=None)
            .text
        )
        arrays = arrays | {_FIELDS + x: y for x, y in stored_arrays(run.system).items()}
        with writing(path, "archive") as stream:
            write_arrays(
                stream, arrays | {"run": np.array(text), "format_version": np.array(FORMAT_VERSION)}
            )


def load_orbits(data: bytes, name: str) -> PeriodicOrbits:
    from gpumap.periodic.search import Found

    try:
        arrays = read_arrays(io.BytesIO(data))
        version = int(arrays.pop("format_version"))
        text = str(arrays.pop("run"))
        _ = arrays["seeds"]
    except (
        KeyError,
        ValueError,
        TypeError,
        OSError,
        EOFError,
        NotImplementedError,
        zipfile.BadZipFile,
    ):
        raise InputError(f"{name} is damaged or no gpumap result") from None
    if version > FORMAT_VERSION:
        raise InputError(f"{name} has format version {version}; upgrade gpumap")
    fields = {x.removeprefix(_FIELDS): arrays.pop(x) for x in list(arrays) if x.startswith(_FIELDS)}
    run = stored_run(dict, fields, text, absent.SETTINGS)  # Its grid is one state, with no table.
    return PeriodicOrbits(Found(run, arrays))
