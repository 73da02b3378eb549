"""The run file's JSON Schema, with which editors complete and check its keys."""

import re
from pathlib import Path
from typing import Any

from gpumap.inputs import grid, model
from gpumap.inputs.settings import DECLARED
from gpumap.models import resets
from gpumap.settings.declaration import Schema, Setting

SCHEMA_FILE = Path(__file__).with_name("run-file.schema.json")
"""Holds `schema()`. `python docs/update.py` writes it."""


def plain_text(markdown: str) -> str:
    return re.sub(r"\[(.*?)\]\(.*?\)", r"\1", markdown).replace("`", "")


def _entry(setting: Setting[Any]) -> Schema:
    is_plain = setting.default not in (None, {}) and not callable(setting.default)
    default = {"default": setting.default} if is_plain else {}
    return {"description": plain_text(setting.help), **setting.type.schema, **default}


def _table(properties: dict[str, Schema]) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def schema() -> Schema:
    tables = {
        name: _table({key: {"description": text} for key, text in keys.items()})
        for name, keys in (("model", model.KEYS), ("grid", grid.KEYS))
    }
    tables["model"]["properties"]["resets"] |= resets.SCHEMA
    tables["run"] = _table({key: _entry(setting) for key, setting in DECLARED.items()})
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "A gpumap run file"}
    return head | _table(tables) | {"required": ["model"]}
