"""The cheaper settings that a trial may take, and the way back from them to full accuracy."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from gpumap import catalogue
from gpumap.errors import InputError
from gpumap.formula.input_traits import input_traits
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED, owners_of
from gpumap.integrators.base import Integrator
from gpumap.numerics.feature import Changes
from gpumap.numerics.situation import Situation
from gpumap.planning.methods import check_integrator

_COMMON_KEYS = ("integrator", "precision", "tolerance")
_ACCURACY_KEYS = ("tolerance", "step")


class Ladder(NamedTuple):
    """One method in one precision, with its settings from the cheapest to the most accurate."""

    shared: Changes
    rungs: list[Changes]


def keys_of_method() -> list[str]:
    """Those that say how the orbits are computed, and not what is asked of them."""
    return [*_COMMON_KEYS, *(key for key in DECLARED if owners_of(key))]


def given_keys(run: Run) -> set[str]:
    return {key for key in keys_of_method() if run.given.get(key, "auto") != "auto"}


def _methods(run: Run) -> list[Integrator]:
    own = run.settings.method
    assert own is not None
    if "integrator" in given_keys(run) or not own.is_for_any_flow:
        return [own]
    others = (x() for x in catalogue.INTEGRATORS.values() if x.stands_in and x.name != own.name)
    return [*others, own]


def ladders(run: Run, situation: Situation) -> Iterator[Ladder]:
    given = given_keys(run)
    precisions = [run.settings.precision] if "precision" in given else ["single", "double"]
    for precision in precisions:
        if run.system.is_map:
            yield Ladder({"precision": precision}, [{}])
            continue
        for method in _methods(run):
            rungs = method.cheaper_rungs(situation, precision == "single")
            if given & set(_ACCURACY_KEYS):
                rungs = [{x: y for x, y in z.items() if x not in _ACCURACY_KEYS} for z in rungs[:1]]
            yield Ladder({"integrator": method.name, "precision": precision}, rungs)


def with_changes(run: Run, changes: Changes) -> Run | None:
    """Return None where the changes do not suit the run. The method's other settings are open."""
    given = given_keys(run)
    opened = {key: None for key in keys_of_method() if key not in given}
    own = {key: value for key, value in (opened | changes).items() if key not in given}
    try:
        changed = run.with_settings(**own)
        check_integrator(changed)
    except InputError:
        return None
    keeps_given = all(changed.settings.by_key[key] == run.settings.by_key[key] for key in given)
    return changed if keeps_given else None


def reopened(run: Run) -> Run:
    """Return the run without what its trial has chosen, for another grid."""
    if run.settings.accuracy != "map":
        return run
    given = given_keys(run)
    run = run.with_settings(**{key: None for key in keys_of_method() if key not in given})
    return replace(run, choices={key: x for key, x in run.choices.items() if key != "accuracy"})


def at_full_accuracy(run: Run) -> Run:
    """Return the run as `accuracy = "full"` would have it, with the integrator left open."""
    settings = run.settings
    keys: Changes = dict.fromkeys(keys_of_method())
    keys["tolerance"] = min(settings.tolerance, input_traits(run.system).usual_tolerance)
    if settings.method and settings.method.is_for_stiff_flows:
        keys["integrator"] = settings.integrator
    return run.with_settings(accuracy="full", **keys)
