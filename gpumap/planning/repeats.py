"""Whether a finished result already holds the run that the user asks for."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gpumap.errors import InputError
from gpumap.files import kind_of
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED
from gpumap.planning.resuming import changed_model_and_grid, changed_settings
from gpumap.results.reader import Store, open_file
from gpumap.version import version_with_digest


def _differences(stored: Run, asked: Run) -> set[str]:
    """A setting that the user gave only once differs too, unless it has the default's value."""
    keys = {*changed_model_and_grid(stored, asked), *changed_settings(stored, asked, False)}
    for key, setting in DECLARED.items():
        is_given_anew = repr(stored.given.get(key)) != repr(asked.given.get(key))
        if is_given_anew and (setting.may_change or asked.settings.is_open(setting)):
            keys |= {f"run.{key}"} if stored.settings[setting] != asked.settings[setting] else set()
    if stored.settings.thresholds != asked.settings.thresholds:
        keys.add("run.thresholds")
    return (keys | ({"model.name"} if stored.title != asked.title else set())) - {"run.threads"}


def is_extension_of(store: Store, run: Run) -> bool:
    """Whether the result was extended from this run."""
    was_there = run.settings.t_max in store.run.earlier_ends
    return was_there and _differences(store.run, run) - {"run.backend"} == {"run.t_max"}


def result_holding(run: Run, output: Path, keep_state: bool) -> Store | None:
    """Return the result in this file, if it is this very run or an extension of it."""
    if kind_of(output) != "result":
        return None
    with suppress(InputError):
        store = open_file(output)
        rules = replace(store.settings.rules, datasets=None)
        is_ours = store.description.made_by == version_with_digest()
        is_fit = is_ours and rules == run.settings.rules and (store.has_state or not keep_state)
        if is_fit and (is_extension_of(store, run) or not _differences(store.run, run)):
            store.check_data()
            return store
    return None


def repeat_notice(store: Store, t_max: float) -> str:
    reached = store.settings.t_max
    if reached == t_max:
        return f"{store.name} holds this run already, so nothing is computed"
    return (
        f"warning: {store.name} has been extended since, so this result is that at t = "
        f"{reached:g}, and not at {t_max:g}"
    )
