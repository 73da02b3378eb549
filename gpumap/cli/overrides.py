"""Lays the command line's flags over a run file."""

import re
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpumap.catalogue import MODEL_KINDS
from gpumap.cli.arguments import flagged_settings
from gpumap.errors import InputError, located, quoted
from gpumap.files import as_path, kind_of
from gpumap.inputs import library
from gpumap.inputs.runfile import Document, override_settings, read_document
from gpumap.settings import values


def pairs(flag: str, items: list[str]) -> dict[str, Any]:
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag}: expected NAME=VALUE, not {quoted(item)}")
    split = (item.split("=", 1) for item in items)
    return {name.strip(): value.strip() for name, value in split}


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


def _reshape(grid: dict[str, Any], shape: str) -> None:
    counts = re.split(r"[x×,]", shape.lower())
    with located("--shape"):
        axes = values.table(grid.get("axes", {}))
        if len(counts) != len(axes):
            raise InputError(
                f"the grid has {len(axes)} axes, and {quoted(shape)} has {len(counts)}"
            )
        for (name, axis), count in zip(axes.items(), counts):
            if not isinstance(axis, dict):
                axes[name] = [*values.listed(axis)[:2], count]
            elif "values" not in axis:
                axes[name] = axis | {"count": count}
            elif values.number(count) != len(values.listed(axis["values"])):
                raise InputError(f"the axis {quoted(name)} lists its values; give their number")
        grid["axes"] = axes


def _merge(table: dict[str, Any], key: str, changes: dict[str, Any]) -> None:
    if changes:
        with located(key):
            table[key] = values.table(table.get(key, {})) | values.table(changes)


def _source_document(source: str) -> tuple[Document, Path]:
    if source in library.preset_names() or kind_of(as_path(source)) != "result":
        return read_document(source)
    from gpumap.results.reader import open_file

    run = open_file(Path(source)).run_as_asked
    # The result holds the rows of a long table.
    return replace(run, grid=run.grid.held_by(Path(source))).document, Path()


def document_from(arguments: Namespace) -> Document:
    document, folder = _source_document(arguments.source)
    model, grid = document["model"], document["grid"]
    if isinstance(grid.get("file"), str):
        grid["file"] = str(folder / as_path(grid["file"]))
    if arguments.shape is not None:
        _reshape(grid, arguments.shape)
    if arguments.energy is not None:
        grid["energy"] = arguments.energy
    parameters = values.table(pairs("--parameter", arguments.parameter))
    for name in parameters:
        if any(name in grid[key] for key in ("axes", "fixed") if isinstance(grid.get(key), dict)):
            raise InputError(f"--parameter: the grid sets {quoted(name)}; change it there")
    if not set(model).isdisjoint(MODEL_KINDS):
        with located("--parameter"):
            values.table(parameters, values.table(model.get("parameters", {})))
    _merge(model, "parameters", parameters)
    document["run"] = override_settings(document["run"], given_settings(arguments))
    if thresholds := given_thresholds(arguments):
        if isinstance(thresholds, str) or isinstance(document["run"].get("thresholds"), str):
            document["run"]["thresholds"] = thresholds
        else:
            _merge(document["run"], "thresholds", thresholds)
    return document
