"""Markdown tables, and the folder for pictures."""

from collections.abc import Iterable, Sequence
from pathlib import Path


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def picture_path(name: str) -> Path:
    Path("out").mkdir(exist_ok=True)
    return Path("out", f"{name}.png")
