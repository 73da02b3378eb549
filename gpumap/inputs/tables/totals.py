"""Rows at the end of a spreadsheet's table that sum up the others."""

import re

import numpy as np

from gpumap.inputs.tables.cells import Line

LABEL = re.compile(
    r"(?:(?P<total>(grand |sub)?totals?|sum|summe|gesamt|somme)"
    r"|(?P<mean>mean|average|avg|mittelwert)"
    r"|median|std|stdev|min|max)\W*",
    re.IGNORECASE,
)


def _is_proven(label: str, row: np.ndarray, others: np.ndarray) -> bool:
    """Whether the row holds what its label says, to the few digits that a sheet may show."""
    match = LABEL.fullmatch(label)
    if not (match and (match["total"] or match["mean"]) and len(others) > 1):
        return False
    expected = others.sum(axis=0) if match["total"] else others.mean(axis=0)
    return bool((abs(row - expected) <= 5e-3 * abs(others).max(axis=0)).all())


@np.errstate(all="ignore")
def last_rows(
    matrix: np.ndarray, labelled: list[tuple[Line, str]], last: Line
) -> tuple[int, list[str]]:
    """How many rows are orbits, and the warnings about the rest.

    A star may be called Max, so a row is left out only if both its label and its numbers say so.
    """
    count = len(matrix)
    others = matrix[: len(matrix) - len(labelled)]
    warnings = []
    for place, (line, label) in reversed(list(enumerate(labelled, len(others)))):
        if place == count - 1 and _is_proven(label, matrix[place], others):
            count -= 1
            warnings.append(f"line {line.number} sums up the others, and is left out")
        elif len(others) > 1:
            warnings.append(f"line {line.number}, '{label}', is read as an orbit like the others")
    is_total = np.allclose(matrix[-1], matrix[:-1].sum(axis=0), rtol=1e-12, atol=0)
    if is_total and not labelled and (np.count_nonzero(matrix[:-1], axis=0) > 2).sum() > 1:
        warnings.append(f"line {last.number} is read as an orbit, but is the sum of the others")
    return count, warnings[::-1]
