"""What the user says about a run beside its input."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gpumap.planning.resuming import ReadAgain
from gpumap.results.reader import Store


@dataclass(frozen=True)
class Options:
    """How to carry a run out. None of this changes its numbers."""

    force: bool = False
    keep_state: bool = False
    scheduler: Any = None
    progress: bool = True
    is_temporary: bool = False
    cancel: threading.Event | None = None
    checkpoint_seconds: float | None = None
    """How long a tile works before it is stored. It goes over GPUMAP_CHECKPOINT_SECONDS."""
    finish: Callable[[Store, bool], None] | None = None
    """Called with the result and whether it is new. The journal still stands then, so that a kill
    repeats the call."""
    read_again: ReadAgain | None = None
    """Needed to resume a run whose preset or built-in model has changed since it began."""

    def go_on(self) -> bool:
        return not (self.cancel and self.cancel.is_set())
