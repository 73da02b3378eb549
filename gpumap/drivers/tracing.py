"""Traces one step of a kernel, with the driver that suits its method."""

from typing import Any

from gpumap.drivers.base import Driver
from gpumap.drivers.dense_samples import DenseSampleDriver
from gpumap.drivers.fixed_steps import FixedStepDriver
from gpumap.drivers.iterating import IteratingDriver
from gpumap.drivers.kernel_design import KernelDesign
from gpumap.drivers.landing import LandingDriver
from gpumap.drivers.sequences import SequenceDriver
from gpumap.integrators.adaptive import Continuous, Embedded
from gpumap.integrators.base import Integrator
from gpumap.integrators.fixed_step import FixedStep
from gpumap.integrators.iteration import Iteration
from gpumap.integrators.tried_path import Interpolated
from gpumap.numerics.orbit import TracedOrbit
from gpumap.trace.operations import Program
from gpumap.trace.tracer import THREAD, trace

_DRIVERS: dict[type[Integrator], type[Driver[Any]]] = {
    Embedded: LandingDriver,
    Continuous: DenseSampleDriver,
    FixedStep: FixedStepDriver,
    Iteration: IteratingDriver,
}


def take_step(design: KernelDesign, orbit: TracedOrbit) -> None:
    method = design.integrator
    if isinstance(method, Embedded) and method.interpolates:
        method = Interpolated(method)
    drivers = dict(_DRIVERS)
    if design.system.sequence:
        drivers[Iteration] = SequenceDriver
    driver = next(x for family, x in drivers.items() if isinstance(method, family))
    driver(design, method, orbit).take_step()


def step_program(design: KernelDesign, named: bool = False) -> Program:
    """Trace one step of one orbit, as a GPU's thread takes it."""
    target = THREAD._replace(precision=design.precision)
    return trace(lambda: take_step(design, design.traced_orbit()), target, named)
