"""Earlier releases, taken from git, for the benchmarks to run beside the present code."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import psutil
import tomli_w

from benchmarks import AS_A_USER

ROOT = Path(__file__).parent.parent
RELEASES = {"0.1.0": "9800721", "0.2.0": "a0ca4b8", "0.3.0": "2949bb5"}


@contextmanager
def released_package(version: str) -> Iterator[Path]:
    """A folder to put on PYTHONPATH. `version` may also be a commit."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASES.get(version, version), "gpumap", "kernels"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def timed_command(package: Path, folder: Path, *words: str) -> tuple[float, float]:
    """Run the file run.toml in the folder, which also holds the cache, on one core and as a user
    would. Return the CPU time of the whole command, and the time in its kernels."""
    own = {"PYTHONPATH": str(package), "GPUMAP_CACHE": str(folder), "PYTHONDONTWRITEBYTECODE": ""}
    flags = ["--no-plot", "--force", "-q", "--backend", "cpu", "--threads", "1", *words]
    command = [sys.executable, "-m", "gpumap", "run", "run.toml", "-o", "run.h5", *flags]
    before = os.times()
    subprocess.run(
        command, env=os.environ | AS_A_USER | own, cwd=folder, check=True, capture_output=True
    )
    after = os.times()
    used = after.children_user + after.children_system
    with h5py.File(folder / "run.h5") as result:
        kernels = float(result.attrs["compute_seconds"])
    return used - before.children_user - before.children_system, kernels


@contextmanager
def folder_with(document: Mapping[str, Any]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.toml").write_text(tomli_w.dumps(document))
        yield Path(folder)


class Runner:
    """Runs on one core, in a process that has some release's package."""

    def __init__(self, child: subprocess.Popen[str]) -> None:
        self._child = child

    def kernel_seconds(self, document: dict[str, Any]) -> float:
        print(json.dumps(document), file=self._child.stdin, flush=True)
        answer = self._child.stdout.readline()
        if not answer:
            raise RuntimeError("the run has failed; its error is above")
        return float(answer)

    def cpu_seconds(self, document: dict[str, Any]) -> float:
        """That of the whole run, which other work on the machine changes little."""
        process = psutil.Process(self._child.pid)
        before = sum(process.cpu_times()[:2])
        self.kernel_seconds(document)
        return sum(process.cpu_times()[:2]) - before


@contextmanager
def runner(
    package: Path, environment: Mapping[str, str] | None = None, by_cpu_time: bool = False
) -> Iterator[Runner]:
    """Its process starts with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        own = {"PYTHONPATH": str(package), "GPUMAP_CACHE": cache, **(environment or {})}
        # With -P, the script's neighbours cannot hide modules of the same name.
        command = [sys.executable, "-P", Path(__file__).with_name("serve_runs.py")]
        if by_cpu_time:
            command.append("cpu-time")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | own, cwd=cache, **pipes) as child:
            yield Runner(child)
