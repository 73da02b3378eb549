"""What a kind of model tells the derivation of its equations, and the kernel."""

from dataclasses import dataclass
from functools import singledispatch
from typing import ClassVar

from gpumap.formula.calculus import ALLOWANCE_IN_LOOPS
from gpumap.formula.graph import Node
from gpumap.formula.system import System


@dataclass(frozen=True)
class KernelTraits:
    """These are the answers of a model that is made of the user's formulas."""

    system: System
    has_fading_variables: ClassVar[bool] = True
    """Whether a variable may become tiny for long, so that its digits need care."""

    @property
    def operation_allowance(self) -> int:
        """How many times the usual limit its derivatives may be."""
        return ALLOWANCE_IN_LOOPS if self.system.has_arrays else 1

    def for_integrator(self, name: str) -> System:
        return self.system

    @property
    def needs_jacobian(self) -> bool:
        return True

    @property
    def kernel_parts(self) -> dict[str, list[Node]]:
        """Formulas that its own integrator and snapshot evaluate, by name. Those named "tangent"
        give the model's change along a vector, and take the place of the Jacobian."""
        return {}

    @property
    def watched_by_integrator(self) -> set[Node]:
        """Quantities whose dips its own integrator looks out for, so that nothing else need."""
        return set()

    @property
    def close_approaches(self) -> list[Node]:
        """Squared distances whose dips one step may pass whole."""
        return []

    @property
    def has_telling_energy(self) -> bool:
        """Whether it has an energy whose gradient is a good first deviation vector."""
        return self.system.is_mechanical

    @property
    def can_be_chaotic(self) -> bool | None:
        """Whether the model can be chaotic at all. None leaves it to the verdict to tell from
        the equations."""
        return None


@singledispatch
def kernel_traits(system: System) -> KernelTraits:
    """Another kind of model registers its subclass here."""
    return KernelTraits(system)
