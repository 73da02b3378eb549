"""Lays the command line's flags over a run file."""

from argparse import Namespace
from typing import Any

from gpumap.api.sources import resolve
from gpumap.cli.arguments import flagged_settings
from gpumap.errors import InputError, located, notify, quoted
from gpumap.inputs.changes import Changes
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED, owners_of
from gpumap.settings import values
from gpumap.wording import comma_separated


def pairs(flag: str, items: list[str]) -> dict[str, Any]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag}: expected NAME=VALUE, not {quoted(item)}")
    found: dict[str, Any] = {}
    for name, value in (map(str.strip, item.split("=", 1)) for item in items):
        if found.get(name, value) != value:
            notify(f"warning: {flag} gives {name} twice, and only {name}={value} counts")
        found[name] = value
    return found


def given_settings(arguments: Namespace) -> dict[str, Any]:
    settings = {x.key: getattr(arguments, x.key, None) for x in flagged_settings()}
    return {key: value for key, value in settings.items() if value is not None}


def given_thresholds(arguments: Namespace) -> dict[str, Any] | str:
    own = getattr(arguments, "threshold", [])
    whole = getattr(arguments, "thresholds", None)
    if own == ["paper"]:
        own = []
        whole = "paper"
    if own and whole:
        raise InputError("give either --thresholds or --threshold")
    return whole or pairs("--threshold", own)


def _axis(text: str) -> Any:
    items = comma_separated(text)
    if items[0] == "allowed" and len(items) in (2, 3):
        return dict(zip(("allowed", "near"), items[1:]))
    if items[0] == "count" and len(items) == 2:
        return {"count": items[1]}
    if len(items) == 4 and items[3] in ("log", "linear"):
        return dict(zip(("first", "last", "count", "scale"), items))
    if len(items) not in (2, 3):
        raise InputError(f"--axis: expected NAME=FIRST,LAST,COUNT, not {quoted(text)}")
    return items


def given_changes(arguments: Namespace) -> Changes:
    return Changes(
        {name: _axis(text) for name, text in pairs("--axis", arguments.axis).items()} or None,
        arguments.shape,
        pairs("--fix", arguments.fix) or None,
        arguments.energy,
        pairs("--parameter", arguments.parameter) or None,
        arguments.seed,
        are_flags=True,
    )


def given_reductions(arguments: Namespace) -> dict[str, Any] | None:
    items = [x if "=" in x else f"{x}=mean" for x in arguments.over]
    return pairs("--over", items) or None


def warn_of_idle(keys: list[str], reason: str) -> None:
    for key in keys:
        notify(f"warning: --{key.replace('_', '-')} has no effect, as {reason}")


def run_from(arguments: Namespace, needs_end: bool = True) -> Run:
    settings = given_settings(arguments)
    thresholds = given_thresholds(arguments)

    def with_thresholds(table: dict[str, Any]) -> dict[str, Any]:
        """A flag changes one indicator's threshold, and keeps the file's others."""
        own = table.get("thresholds", {})
        if isinstance(thresholds, str) or isinstance(own, str):
            return table | {"thresholds": thresholds}
        with located("thresholds"):
            return table | {"thresholds": values.table(own) | values.table(thresholds)}

    amend = with_thresholds if thresholds else dict
    run = resolve(arguments.source, None, settings, needs_end, given_changes(arguments), amend)
    open_keys = {x for x in DECLARED if owners_of(x)} if run.settings.integrator == "auto" else ()
    used = {*(x.key for x in run.settings.in_use), *open_keys}
    warn_of_idle([key for key in settings if key not in used], "nothing in this run uses it")
    return run
