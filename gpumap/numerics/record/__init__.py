"""A record holds all that one orbit needs to go on. Controls are the numbers that all orbits share.

A tile is one float64 array with a row for each slot of the record and a column for each orbit.
Resume, extend and clusters only move records.
"""

from gpumap.numerics.record.common import (
    Controls,
    HostControls,
    HostRecord,
    Record,
    TracedRecord,
)
from gpumap.numerics.record.declaration import (
    Control,
    Owner,
    Place,
    RecordField,
    Role,
    Undoable,
    Widths,
)
from gpumap.numerics.record.layout import STATUS_ROW, TIME_ROW, Layout

__all__ = [
    "STATUS_ROW",
    "TIME_ROW",
    "Control",
    "Controls",
    "HostControls",
    "HostRecord",
    "Layout",
    "Owner",
    "Place",
    "Record",
    "RecordField",
    "Role",
    "TracedRecord",
    "Undoable",
    "Widths",
]
