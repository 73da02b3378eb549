"""Writes the table of [run] in run-file.md, and the JSON Schema, from the declared settings."""

import json
import re
from pathlib import Path
from typing import Any

from gpumap.inputs.schema import SCHEMA_FILE, schema
from gpumap.inputs.settings import DECLARED
from gpumap.settings.declaration import Carry, Setting

PAGE = Path(__file__).with_name("run-file.md")
_HEAD = "| key | default | meaning | on resuming |\n|---|---|---|---|\n"
_CARRIES = {
    Carry.FIXED: "",
    Carry.CHOSEN_ONCE: "gpumap's first choice stays",
    Carry.FOLLOWS_LENGTH: "`extend` chooses anew",
    Carry.FREE: "may change",
}


def _row(setting: Setting[Any]) -> str:
    default = setting.shown_default or ""
    if not default and setting.default not in (None, {}):
        default = f"`{json.dumps(setting.default)}`"
    return f"| `{setting.key}` | {default} | {setting.help} | {_CARRIES[setting.carry]} |\n"


def texts() -> dict[Path, str]:
    """What each generated file should hold."""
    table = _HEAD + "".join(map(_row, DECLARED.values()))
    old = PAGE.read_text(encoding="utf-8")
    page = re.sub(r"\| key \| default \|.*\n(\|.*\n)+", lambda _: table, old)
    return {PAGE: page, SCHEMA_FILE: json.dumps(schema(), indent=1) + "\n"}


if __name__ == "__main__":
    for path, text in texts().items():
        path.write_text(text, encoding="utf-8")
