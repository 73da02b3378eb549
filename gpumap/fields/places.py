"""Finds the files that a field names: by a pattern, beside a run file, or beside a moved result."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpumap.errors import InputError
from gpumap.files import is_same_file

Files = str | list[str]
"""A path, a pattern, or a list of those."""
_LEVELS = 3
"""A moved result is looked around by so many folders, upward and downward."""


def is_pattern(name: str) -> bool:
    """A file may have brackets in its own name."""
    return glob.has_magic(name) and not os.path.exists(name)


def placed(name: str, folder: Path) -> str:
    name = os.path.expanduser(name)
    if not glob.has_magic(name) or (folder / name).exists():
        return str(folder / name)
    return str(Path(glob.escape(str(folder)), name))


def listed(files: Files) -> list[Path]:
    found: list[str] = []
    for name in [files] if isinstance(files, str) else files:
        if not is_pattern(name):
            found.append(name)
        elif matches := sorted(filter(os.path.isfile, glob.glob(name, recursive=True))):
            found += matches
        else:
            raise InputError(f"there is no file that matches {name}")
    return list(map(Path, dict.fromkeys(found)))


def is_among(path: Path, files: Files) -> bool:
    names = [files] if isinstance(files, str) else files
    found = (glob.iglob(x, recursive=True) if is_pattern(x) else [x] for x in names)
    return os.path.exists(path) and any(is_same_file(path, x) for own in found for x in own)


def _fixed_folder(name: str) -> Path:
    folders = Path(name).parents
    return next((x for x in folders if not glob.has_magic(str(x))), folders[0])


def candidates(files: Files, folders: Sequence[Path]) -> Iterator[Files]:
    """Yield the files themselves, and then where they may be if they have moved together with a
    result that is now in one of these folders. The data's digest tells which is right."""
    yield files
    names = [files] if isinstance(files, str) else files
    root = Path(os.path.commonpath([_fixed_folder(x) for x in names]))
    tails = [root.parts[len(root.parts) - i :] for i in range(min(_LEVELS + 1, len(root.parts)))]
    bases = (x for folder in folders for x in (folder, *folder.parents[: _LEVELS - 1]))
    for other in dict.fromkeys(base.joinpath(*tail) for base in bases for tail in tails):
        if other != root and other.is_dir():
            moved = [placed(str(Path(x).relative_to(root)), other) for x in names]
            if os.path.exists(moved[0]) or next(glob.iglob(moved[0], recursive=True), None):
                yield moved[0] if isinstance(files, str) else moved
