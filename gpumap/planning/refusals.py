"""What is refused before any computing, by `run` and by `plan` alike."""

import math
import shutil
from pathlib import Path

from gpumap.errors import InputError, notify
from gpumap.fields.places import is_among
from gpumap.files import check_writable, is_same_file, kind_of
from gpumap.formula.equations import equations_of
from gpumap.inputs.cells import allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.planning.methods import check_integrator
from gpumap.results.journal import Journal
from gpumap.results.writer import check_axis_names, file_bytes, result_bytes

MAX_RECORD_BYTES = 2**28


def size_text(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1))) // 3, 2), 5)
    return f"{size / 1000**power:,.1f} {'MGTP'[power - 2]}B"


def _size_hint(run: Run) -> str:
    hints = [hint for x in run.settings.features if (hint := x.size_setting(run.settings))]
    if run.settings.record_every:
        hints.append("raise run.record_every")
    return "; " + ", or ".join(hints) if hints else ""


def check_run(run: Run) -> None:
    try:
        check_integrator(run)
        size = 8 * Job.of(run).rows
    except InputError:
        equations_of(run.system)  # A fault of the model itself is the one to report.
        raise
    if size > MAX_RECORD_BYTES:
        raise InputError(
            f"one orbit needs {size_text(size)} of memory, and the limit is 256 MB{_size_hint(run)}"
        )
    check_axis_names(run)
    for feature in run.settings.features:
        feature.check_as_asked(run.settings)
    for warning in run.grid.examined():
        notify(f"warning: {warning}")
    allowed_cells(run.grid, 1)


def check_output(run: Run, output: Path) -> None:
    """Refuse a path that cannot be written, or that holds the run's own input."""
    check_writable(output)
    for name, entry in run.system.document.get("fields", {}).items():
        if is_among(output, entry.get("file", [])):
            raise InputError(f"cannot write {output}: it holds the data of the field {name}")
    if is_same_file(output, run.grid.input_file) and kind_of(output) != "result":
        raise InputError(f"cannot write {output}: it is the run's own table")
    Journal(output).check_folder()


def check_not_taken(output: Path, force: bool) -> None:
    is_ours = Journal(output).exists and kind_of(output) == "result"  # A kill may leave both.
    if output.exists() and not force and not is_ours:
        raise InputError(f"{output} is already there; replace it with --force (force=True)")


def check_space(run: Run, journal: Journal, keep_state: bool) -> None:
    """At the end the journal and the result stand side by side."""
    size, in_journal = file_bytes(run, keep_state), result_bytes(run, keep_state)
    folder = journal.folder
    if folder.is_dir():
        stored = sum(x.stat().st_size for x in folder.iterdir())
        free = shutil.disk_usage(folder).free
    else:
        stored = 0
        free = shutil.disk_usage(folder.parent).free
    if size + max(in_journal - stored, 0) > free:
        raise InputError(
            f"the result needs {size_text(size)}, and about twice that while it is "
            f"written, but {folder.parent.absolute()} has {size_text(free)} free{_size_hint(run)}"
        )
