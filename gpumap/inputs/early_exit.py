"""Whether orbits end early, where the user has not said so."""

from gpumap.formula import graph
from gpumap.formula.system import System
from gpumap.inputs import library
from gpumap.observers.attractors.recorder import ATTRACTORS
from gpumap.observers.outputs.setting import OUTPUTS
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings


def _has_written_events(system: System) -> bool:
    """A built-in model's escape only keeps its orbits from overflowing."""
    document = system.document
    built_in = library.models().get(document.get("name", ""), {})
    has_own_escape = document.get("escape") not in (None, built_in.get("escape"))
    return bool(document.get("events")) or has_own_escape


def _events_may_follow_settling(system: System) -> bool:
    """The time and an angle's turns go on, when the state has begun to repeat."""
    return any(x.op == "unwrapped" or x.uses("time") for x in graph.ordered(system.events))


def early_exit_choice(settings: CommonSettings, system: System) -> Choice | None:
    """Return None where an early end hides nothing that the user has asked about."""
    if "early_exit" in settings.given_keys:
        return None
    if settings[OUTPUTS]:
        subject = "The outputs should cover the whole run"
    elif _has_written_events(system):
        if settings[ATTRACTORS] and not _events_may_follow_settling(system):
            return None  # Such a run stops only the orbits that have settled.
        subject = "An event of the model may still come"
    else:
        return None
    orbits = "settled orbits go on"
    if not settings[ATTRACTORS]:
        orbits = "saturated orbits go on without their vectors"
    return Choice("early_exit", False, f"{subject}, so {orbits}.")
