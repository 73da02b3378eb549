"""The energy in the kernel, and its largest change so far."""

from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, worst


def energy_of(orbit: TracedOrbit, frame: Frame, time: Lanes) -> Lanes:
    assert orbit.equations.energy is not None
    return orbit.evaluate([orbit.equations.energy], frame.state.read(), time, frame)[0]


def track_energy(orbit: TracedOrbit, energy: Lanes, due: Flag) -> None:
    drift = abs(energy.rounded - orbit.record.energy.get())
    if orbit.record.energy_weight.size:  # Resets have changed the energy's size.
        drift = (drift * orbit.record.energy_weight.get()).rounded
    orbit.record.energy_drift.set(worst(orbit.record.energy_drift.get(), drift), due)
