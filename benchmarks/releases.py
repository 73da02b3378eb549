"""Earlier releases, taken from git, for the benchmarks to run beside the present code."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASES = {"0.1.0": "9800721", "0.2.0": "a0ca4b8"}


@contextmanager
def released_package(version: str) -> Iterator[Path]:
    """A folder to put on PYTHONPATH."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASES[version], "gpumap", "kernels"]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)
