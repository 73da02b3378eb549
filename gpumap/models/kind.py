"""What a kind of model does to read its part of a [model] table.

`inputs/model.py` reads what all kinds share: parameters, definitions, periods and events. What a
model answers once it is read is in `formula/system.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from gpumap.formula.definitions import Texts
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names
from gpumap.formula.system import System
from gpumap.formula.units import Units


class Motion(NamedTuple):
    formulas: tuple[Node, ...]
    meanings: dict[str, Node | Function]
    """The user's definitions, and any names that the kind of model brings."""
    document: dict[str, Any]
    """The kind's own keys, as the result stores them."""
    usual_events: dict[str, Node] | None = None
    """Set by a kind that has events of its own; empty if the user's `events` replace them."""
    later_events: Mapping[str, Node] = {}
    """Its events that are newer than 0.3.0. They come after all others, which keep their
    numbers."""


class ModelKind(ABC):
    """One is made for each table that is read."""

    kinds: ClassVar[Mapping[str, str]]
    """The keys of which one chooses this kind, each with its help."""
    own_keys: ClassVar[Mapping[str, str]]
    """Its other keys, each with its help."""
    variables: tuple[str, ...]
    angles: tuple[str, ...] = ()
    """The variables that may be given a period."""

    yielding_names: Mapping[str, Node] = {}
    """Further names that `read` has found. See `System.yielding_names`."""

    @abstractmethod
    def __init__(self, table: Mapping[str, Any], kind: str, units: Units) -> None:
        """Find the `variables`."""

    @classmethod
    @abstractmethod
    def misplaced(cls, key: str, kind: str) -> str:
        """The error for one of its own keys in a model of another kind."""

    def rewritten(
        self, symbols: Names, constants: Names, texts: Texts, parameters: Mapping[str, float]
    ) -> dict[str, Any] | None:
        """Return another [model] table to read in place of this one, if a key asks for that."""
        return None

    @abstractmethod
    def read(self, symbols: Names, constants: Names, texts: Texts) -> Motion:
        """`symbols` are the variables, the parameters and t, and `constants` those of the units.
        `texts` are the user's definitions."""

    @abstractmethod
    def finished(self, system: System) -> System:
        """The system with what only this kind knows about it."""
