"""The built-in models and presets, which are run-file text like any user's."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from gpumap.errors import InputError, quoted, suggestion

_FOLDER = Path(__file__).parent


@cache
def models() -> dict[str, dict[str, Any]]:
    return tomllib.loads((_FOLDER / "models.toml").read_text(encoding="utf-8"))


def preset_names() -> list[str]:
    return sorted(path.stem for path in (_FOLDER / "presets").glob("*.toml"))


def preset_text(name: str) -> str:
    if name not in preset_names():
        raise InputError(f"unknown preset {quoted(name)}; {suggestion(name, preset_names())}")
    return (_FOLDER / "presets" / f"{name}.toml").read_text(encoding="utf-8")
