"""Whether a journal holds the run that the user asks for, and how that run goes on.

Only what the user gave is compared, now or when the run began. All else comes from the journal, so
a default, a preset or a built-in model may have changed meanwhile.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gpumap.errors import InputError
from gpumap.inputs import library
from gpumap.inputs.field_spans import have_same_fields
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED
from gpumap.results.description import resolved_settings
from gpumap.results.journal import Journal
from gpumap.results.migration.quirks import as_it_was_read
from gpumap.settings.declaration import Setting
from gpumap.settings.rules import Rules, reading_under

ReadAgain = Callable[[], Run]
"""Reads the user's input once more."""
_FREE_TO_CHANGE = ("model.name", "grid.file", "grid.columns")


def _model_and_grid(run: Run) -> dict[str, Any]:
    tables = {"model": run.system.document, "grid": run.grid.document}
    keys = {f"{name}.{key}": x for name, table in tables.items() for key, x in table.items()}
    keys.pop("model.fields", None)
    # A table's columns go by their names, and are read back in another order.
    if isinstance(states := keys.get("grid.states"), dict):
        keys["grid.states"] = dict(sorted(states.items()))
    return keys


def changed_model_and_grid(earlier: Run, asked: Run) -> list[str]:
    before = _model_and_grid(earlier)
    after = _model_and_grid(asked)
    after["model.fields"] = None if have_same_fields(earlier.system, asked.system) else "changed"
    keys = [key for key in before | after if key not in _FREE_TO_CHANGE]
    # The order of axes and of parameters matters, and == ignores it.
    return [key for key in keys if repr(before.get(key)) != repr(after.get(key))]


def _leaves_open(setting: Setting[Any], earlier: Run, asked: Run) -> bool:
    """Whether the user leaves this setting to gpumap, which may have made the earlier choice."""
    if not setting.may_be_left_open:
        return False
    if setting not in (*earlier.settings.in_use, *asked.settings.in_use):
        return True
    allowed = setting.automatic_choices
    is_open = asked.settings[setting] == setting.open_value
    return is_open and (allowed is None or earlier.settings[setting] in allowed)


def _comparable_settings(run: Run) -> dict[str, Any]:
    """A threshold that is written out equals the same one left to its indicator."""
    usual = {indicator.name: indicator.threshold for indicator in run.settings.indicators}
    return resolved_settings(run) | {"thresholds": usual | run.settings.thresholds}


def changed_settings(earlier: Run, asked: Run, compares_all: bool) -> list[str]:
    then = earlier.given
    now = asked.given
    doubtful = [
        key
        for key, setting in DECLARED.items()
        if (compares_all or repr(then.get(key)) != repr(now.get(key)))
        and not (setting.may_change or _leaves_open(setting, earlier, asked))
    ]
    # What a key means may depend on others, so those get the earlier run's values. If they do not
    # fit, the runs differ anyway.
    stored = earlier.settings.document
    with suppress(InputError):
        asked = asked.with_settings(**{x: stored.get(x) for x in DECLARED if x not in doubtful})
    before = _comparable_settings(earlier)
    after = _comparable_settings(asked)
    return [f"run.{key}" for key in doubtful if repr(before[key]) != repr(after[key])]


def resumed(
    journal: Journal, asked: Run, keep_state: bool, is_extension: bool, read_again: ReadAgain | None
) -> tuple[Run, float]:
    """Return the journal's run and its time scale, or refuse a run that differs from it.

    An extension starts from kept state, which fits no other settings, so all of them are compared.
    """
    earlier, facts = journal.read()
    library_then = library.Library(**facts["library"])
    rules = replace(earlier.settings.rules, datasets=None)
    has_changed = library_then.has_changed_for(asked.origin, asked.system.document)
    if read_again and (has_changed or rules != Rules()):
        # If the input does not fit that library, the comparison below names the keys.
        with library.as_it_was(library_then), reading_under(rules), suppress(InputError):
            asked = read_again()
    asked = as_it_was_read(earlier, asked)
    changed = changed_model_and_grid(earlier, asked) + changed_settings(
        earlier, asked, is_extension
    )
    if facts["keep_state"] != keep_state:
        changed.append("--keep-state")
    if changed:
        raise InputError(
            f"{journal.output} has unfinished work from another run, which differs in "
            f"{', '.join(changed)}; restore that to resume, or start again with --force"
        )
    # The model and the grid are equal, and the user's own know where their files are now.
    grid = replace(asked.grid, time=earlier.grid.time)
    run = replace(earlier, system=asked.system, grid=grid, warnings=asked.warnings)
    free = {key: asked.settings[x] for key, x in DECLARED.items() if x.may_change}
    return run.with_settings(**free), facts.get("time_scale", float("inf"))
