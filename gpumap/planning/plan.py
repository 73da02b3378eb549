"""The plan of a run: what `run` carries out, and what `plan` shows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from gpumap.advancing.engines import announcing_compiles, on_cpu_if_gpu_refuses
from gpumap.cuda.faults import Fault
from gpumap.errors import InputError, notify
from gpumap.formula.result_traits import result_traits
from gpumap.inputs.cells import cell_count
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.planning import resuming
from gpumap.planning.choosing import Chosen, choose_all, choose_backend
from gpumap.planning.options import Options
from gpumap.planning.refusals import check_space
from gpumap.results.advice import early_warnings
from gpumap.results.description import datasets_of
from gpumap.results.journal import Journal
from gpumap.settings.choice import Choice


class Machines(Protocol):
    """Where the run would be computed."""

    def gpu_problems(self) -> list[Fault | None]:
        """For each machine, why it has no usable GPU."""

    def start(self, job: Job, cells: int) -> str:
        """Compile the job. Returns the description of the devices."""


@dataclass(frozen=True)
class Plan:
    run: Run
    """Nothing in it is left open. It holds the choices."""
    time_scale: float
    device: str
    is_resumed: bool
    """Whether the journal holds unfinished work of this run."""
    given_keys: frozenset[str]
    """The keys of [run] in the user's present input."""


def _resumed(journal: Journal, run: Run, options: Options, is_extension: bool) -> Chosen | None:
    """Return the run with its first choices, if the journal holds its unfinished work."""
    if not journal.exists:
        return None
    try:
        return Chosen(
            *resuming.resumed(journal, run, options.keep_state, is_extension, options.read_again)
        )
    except InputError:
        if options.force:
            return None
        raise


def _warn_of_lost_datasets(run: Run) -> None:
    computed = datasets_of(Job.of(run))
    if lost := [name for name in run.settings.rules.datasets or () if name not in computed]:
        notify(
            f"warning: this gpumap no longer computes {', '.join(lost)}; the result leaves it out"
        )


def _compiled(
    run: Run, asked_backend: str, machines: Machines, chosen_for_cpu: Callable[[], Run]
) -> tuple[Run, str]:
    def start(run: Run) -> tuple[Run, str]:
        return run, machines.start(Job.of(run), cell_count(run.grid))

    def start_on_cpu(reason: str) -> tuple[Run, str]:
        return start(chosen_for_cpu().choosing(Choice("backend", "cpu", f"{reason}.")))

    return on_cpu_if_gpu_refuses(asked_backend, lambda: start(run), start_on_cpu)


def make_plan(
    run: Run, journal: Journal, machines: Machines, options: Options, is_extension: bool = False
) -> Plan:
    """Make the choices and compile the kernel. This only reads the journal."""
    check_space(run, journal, options.keep_state)
    if options.progress:
        for remark in (*run.grid.remarks, *result_traits(run.system).notices):
            notify(remark)
    asked_backend = run.settings.backend
    given_keys = frozenset(run.given)
    size = cell_count(run.grid), run.settings.threads
    backend = choose_backend(asked_backend, machines.gpu_problems, options.progress, *size)
    with announcing_compiles(options.progress):
        resumed = _resumed(journal, run, options, is_extension)
        asked = run
        run, time_scale = resumed or choose_all(
            run, backend.value, options.progress, is_extension, options.go_on
        )

    def chosen_for_cpu() -> Run:
        return (resumed or choose_all(asked, "cpu", False, is_extension, options.go_on)).run

    # Either back end may go on with a journal.
    if asked_backend == "auto":
        run = run.choosing(backend)
    else:
        run = run.with_settings(backend=asked_backend)
    _warn_of_lost_datasets(run)
    # A long run shows these at once. They come again at its end, with or without progress.
    if options.progress:
        for warning in early_warnings(run, time_scale):
            notify(f"warning: {warning}")
    with announcing_compiles(options.progress and options.scheduler is None):
        run, device = _compiled(run, asked_backend, machines, chosen_for_cpu)
    return Plan(run, time_scale, device, resumed is not None, given_keys)
