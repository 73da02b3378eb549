"""Poincare sections. This file holds what integrators and resets call; `feature.py` declares the
setting and the datasets.

Each of these leaves no trace in the kernel of a run without a section.
"""

from gpumap.formula import graph
from gpumap.formula.surfaces import Trigger
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.scan import Scanner
from gpumap.observers.section import iterates
from gpumap.observers.section.keeper import Keeper
from gpumap.observers.section.seeker import CrossingSeeker
from gpumap.observers.section.strobe import Strobe
from gpumap.trace.control import Flag, everywhere
from gpumap.trace.lanes import Lanes


def scanner(orbit: TracedOrbit) -> Scanner:
    """Give it only steps that are sure to stand, as a stored point cannot be taken back."""
    section = orbit.equations.section
    if section and section.surface.trigger is Trigger.CLOCK:
        return Strobe(orbit)
    return Scanner(orbit, [CrossingSeeker(orbit)] if section and section.height else [])


def has_stopped(orbit: TracedOrbit, earlier_stop: Lanes) -> Flag:
    """Tell where a crossing has just become the orbit's end. The steps that have passed it must be
    undone."""
    return (
        orbit.record.stop.get() < earlier_stop if orbit.record.own_stop.size else everywhere(False)
    )


def after_iteration(orbit: TracedOrbit, before: Vector, only: Flag) -> None:
    if orbit.equations.section:
        iterates.after_iteration(orbit, before, only)


def before_reset(orbit: TracedOrbit, state: Vector, time: Lanes, only: Flag) -> None:
    if (section := orbit.equations.section) and section.height:
        CrossingSeeker(orbit).before_reset(state, time, only)


def after_reset(
    orbit: TracedOrbit, states: tuple[Vector, Vector], time: Lanes, fired: list[Flag], only: Flag
) -> None:
    """`states` are those before and after, and `fired` says where each reset has happened."""
    if not (section := orbit.equations.section):
        return
    keeper = Keeper(orbit)
    if section.height:
        CrossingSeeker(orbit).after_reset(*states, time, only)
    for number, own in enumerate(fired):
        if section.surface[:2] == (Trigger.RESET, graph.const(number)):
            keeper.cross(states[1], time, own)
    keeper.commit(only)
