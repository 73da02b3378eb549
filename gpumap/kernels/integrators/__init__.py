"""The integrators. Each is one file, and one line in `KINDS`."""

from gpumap.kernels.integrators import (
    bulirsch_stoer,
    dopri8,
    iterate,
    symplectic,
    taylor,
    wisdom_holman,
)
from gpumap.kernels.integrators.base import Integrator

KINDS: tuple[type[Integrator], ...] = (
    dopri8.Dopri8,
    bulirsch_stoer.BulirschStoer,
    taylor.Taylor,
    symplectic.Symplectic,
    wisdom_holman.WisdomHolman,
    iterate.Iteration,
)
BY_NAME = {kind.name: kind for kind in KINDS}
