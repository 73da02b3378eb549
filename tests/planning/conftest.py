import pytest

from gpumap.cpu.machine_code import Build
from gpumap.planning.timing import Timing


@pytest.fixture
def untimed(monkeypatch):
    """Spares the trial for the time, in tests of all else. Every cell takes a minute."""
    monkeypatch.setattr(
        "gpumap.planning.preview.estimate_time",
        lambda run, cells_left: Timing(60.0 * cells_left, 8, 1.0, 1, Build.QUICK),
    )
