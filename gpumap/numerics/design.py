"""All that is compiled into a kernel, and the layout of the orbit record that it advances.

A tile is one float64 array with a row for each slot of the record and a column for each orbit.
The record holds all that is needed to go on, so resume, extend and clusters only move records.
"""

from dataclasses import dataclass
from functools import cached_property

from gpumap.indicators import Indicator
from gpumap.inputs.model import System
from gpumap.numerics.equations import Equations, equations_of

CONTROLS = ("dt", "span", "tolerance", "record_every", "ssn_low", "ssn_density", "limits")
"""The run-time numbers that all orbits share. `limits` has one slot an indicator."""


@dataclass(frozen=True)
class Design:
    system: System
    method: str
    """An integrator's name, or "map"."""
    order: int
    """The Taylor order, or the columns of extrapolation; 0 for other methods."""
    indicators: tuple[Indicator, ...]
    svd: bool
    bins: int
    history: bool
    trajectory: bool
    """Whether the history holds the state too."""

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def equations(self) -> Equations:
        return equations_of(self.system)

    def wants(self, *names: str) -> bool:
        return any(indicator.name in names for indicator in self.indicators)

    @cached_property
    def vectors(self) -> int:
        return max((indicator.vectors for indicator in self.indicators), default=0)

    def volume_is_conserved(self, order: int) -> bool:
        """Whether Liouville's theorem gives this GALI from the vectors' norms alone."""
        return self.system.is_hamiltonian and order == self.size

    @cached_property
    def factored(self) -> bool:
        """Whether the vectors are kept as an orthonormal frame and a triangle."""
        orders = [] if self.svd else [x.vectors for x in self.indicators if x.family == "gali"]
        return self.wants("lyapunov", "sali") or not all(map(self.volume_is_conserved, orders))

    @property
    def spectra(self) -> int:
        return 2 if self.wants("sd") else int(self.wants("ssn"))

    @property
    def can_saturate(self) -> bool:
        return bool(self.indicators) and all(x.saturation for x in self.indicators)

    @cached_property
    def value_slots(self) -> dict[str, slice]:
        """Where each indicator is in the record's `values`."""
        widths = {"lyapunov": self.size, "ssn": 0}
        return _consecutive({x.name: widths.get(x.name, 1) for x in self.indicators})

    @cached_property
    def layout(self) -> dict[str, slice]:
        """The rows of each field. Kept states store fields by these names."""
        n, k, shadow = self.size, self.vectors, self.wants("rli")
        extremes, symplectic = self.wants("fli", "ofli"), self.method == "symplectic"
        energy = self.system.conserves_energy
        widths = {
            "status": 1,
            "time": 1,  # of the last sample, or of the orbit's end
            "stop": 1,
            "sample": 1,  # whole intervals dt so far
            "anchor": 1,  # `state` is at anchor + elapsed; two parts keep tiny steps exact
            "elapsed": 1,
            "step": 1,
            "state": n,
            "amplitude": n * (self.method not in ("map", "symplectic")),  # scales the error
            "constants": len(self.equations.constants),
            "energy": energy,
            "energy_drift": energy,
            "energy_bound": energy and symplectic,
            "energy_noise": energy and symplectic,
            # Vector j is exp(log_scale[j]) * vectors[j], or, when factored,
            # exp(log_scale[j]) * the sum over i of triangle[j][i] * vectors[i].
            "vectors": k * n,
            "log_scale": k,
            "weight": k * extremes,  # exp(2 * (log_scale - log_top))
            "log_top": extremes,
            "triangle": k * k * self.factored,
            "log_stretch": k * self.factored,  # of the triangle's diagonal, which may underflow
            "shadow_state": n * shadow,
            "shadow_vectors": n * shadow,
            "shadow_log_scale": shadow,
            "rli_sums": 2 * shadow,  # of the differences, and of the samples
            "megno_sums": 4 * self.wants("megno"),  # L, its integral, Y, its integral
            "ssn_log_norm": self.spectra,
            "ssn_inside": self.spectra,
            "ssn_outside": self.spectra > 0,
            "sd_sums": 3 * self.wants("sd"),  # over bins, of c1*c1, c2*c2 and c1*c2
            "saturated_at": len(self.indicators),
            "values": sum(slot.stop - slot.start for slot in self.value_slots.values()),
            "seen": n,  # the state at `time`
            # Kernels reach what follows in place, and never copy it.
            "spectrum": self.spectra * self.bins,
            "history": 0,  # history_width rows for each recorded time
        }
        return _consecutive(widths)

    @property
    def history_width(self) -> int:
        last = self.layout["seen" if self.trajectory else "values"]
        return (last.stop - self.layout["values"].start) * self.history


def _consecutive(widths: dict[str, int]) -> dict[str, slice]:
    slots, start = {}, 0
    for name, width in widths.items():
        slots[name] = slice(start, start + width)
        start += width
    return slots
