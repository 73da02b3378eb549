"""The plain facts about an indicator, which its kernel and its report both use."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Traits:
    name: str
    label: str
    vectors: int
    """How many deviation vectors it follows."""
    saturation: float | None = None
    threshold: str | None = None
    """The paper's border between order and chaos, as a formula of t."""
    decays: bool = False
    """Whether chaos drives it towards zero. Kernels then hold its natural logarithm."""
    logarithmic: bool = False
    """Whether it is best drawn on a logarithmic scale."""
    axis: str | None = None
    """The name of its own last axis, if it is more than one number."""
