"""The built-in models and presets, which are run-file text like any user's."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gpumap.errors import InputError, quoted, suggestion
from gpumap.inputs.toml import parse_toml

_FOLDER = Path(__file__).parent


class Library(NamedTuple):
    """Some built-in models and presets by their names, as they were when a run began."""

    models: dict[str, dict[str, Any]]
    presets: dict[str, dict[str, Any]]

    def has_changed_for(self, origin: str, model: Mapping[str, Any]) -> bool:
        """Whether a run from this preset or file, with this [model], would have been read
        otherwise."""
        now = used_by(origin, model)
        if any(repr(self.models.get(x, y)) != repr(y) for x, y in now.models.items()):
            return True
        return any(repr(self.presets.get(x, y)) != repr(y) for x, y in now.presets.items())


_EARLIER: ContextVar[Library | None] = ContextVar("an earlier library", default=None)


@contextmanager
def as_it_was(earlier: Library) -> Iterator[None]:
    """Within this, these models and presets stand in place of today's of the same names."""
    token = _EARLIER.set(earlier)
    try:
        yield
    finally:
        _EARLIER.reset(token)


def used_by(origin: str, model: Mapping[str, Any]) -> Library:
    """Return the entries that a run may have come from, given its origin and its [model]."""
    name = model.get("name")
    return Library(
        {name: models()[name]} if name in models() else {},
        {origin: preset_document(origin)} if origin in preset_names() else {},
    )


@cache
def _todays_models() -> dict[str, dict[str, Any]]:
    return tomllib.loads((_FOLDER / "models.toml").read_text(encoding="utf-8"))


def models() -> dict[str, dict[str, Any]]:
    earlier = _EARLIER.get()
    return _todays_models() | (earlier.models if earlier else {})


def preset_document(name: str) -> dict[str, Any]:
    earlier = _EARLIER.get()
    if earlier and name in earlier.presets:
        return deepcopy(earlier.presets[name])
    return parse_toml(preset_text(name))


def preset_names() -> list[str]:
    return sorted(path.stem for path in (_FOLDER / "presets").glob("*.toml"))


def preset_text(name: str) -> str:
    if name not in preset_names():
        raise InputError(f"unknown preset {quoted(name)}; {suggestion(name, preset_names())}")
    return (_FOLDER / "presets" / f"{name}.toml").read_text(encoding="utf-8")
