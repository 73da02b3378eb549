"""All the logic of `python -m benchmarks device`. Without a GPU its times mean nothing."""

import importlib.util
import os
import sys
from unittest.mock import patch

import numpy as np
import pytest
from scipy.integrate import solve_ivp

with patch.dict(os.environ):  # The benchmarks force the optimised build, which is slow to make.
    from benchmarks import device


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(device, "FEWEST_CELLS", 32)
    monkeypatch.setattr(device, "DIFFRAX_PLATFORM", "cpu")
    monkeypatch.setattr(device, "_TURNS", 2)
    return [
        x._replace(most_cells=64, settings=x.settings | {"t_max": min(x.settings["t_max"], 300)})
        for x in device.WORKLOADS
    ]


def test_without_a_card_it_says_so(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cupy", None)
    device.main()
    assert "nothing was timed: CuPy is not installed" in capsys.readouterr().out


def test_the_hand_written_kernels_agree_with_ours(gpu, small, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "diffrax", None)
    device.main(small)
    rows = capsys.readouterr().out.splitlines()[-3:]
    assert all(x.title in row and "| 64 |" in row and "%" in row for x, row in zip(small, rows))
    wrong = small[1]._replace(model={"name": "standard-map", "parameters": {"K": 0.901}})
    with pytest.raises(SystemExit, match="disagree"):
        device.main([wrong])


@pytest.mark.parametrize("factor", [1, 1.1])
def test_diffrax_is_compared_cell_by_cell(factor, gpu, small, monkeypatch):
    """Its process is played by SciPy, on every second cell."""

    def lorenz(_, state, rho):
        x, y, z = state
        return [10 * (y - x), x * (factor * rho - z) - y, x * y - 8 / 3 * z]

    def play(command, **_):
        starts = np.load(command[-1])["starts"].T[::2]
        ends = [solve_ivp(lorenz, (0, 1), x[:3], args=x[3:], rtol=1e-7).y[:, -1] for x in starts]
        np.savez(command[-1], ends=np.transpose(ends), stride=2, seconds=1e6)

    work = small[2]
    ours, starts = device._by_gpumap(work, 64), device._starts(work, 64)
    monkeypatch.setattr(device.importlib.util, "find_spec", lambda _: True)
    monkeypatch.setattr(device.subprocess, "run", play)
    entry, agrees = device._against_diffrax(work, starts, ours._replace(kernel_seconds=1e4))
    assert (entry[:9], agrees) == (("200 (met)", True) if factor == 1 else ("DISAGREES", False))


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("diffrax"), reason="needs diffrax")
def test_diffrax_itself_agrees(gpu, small, capsys):
    device.main(small)
    out = capsys.readouterr().out
    assert out.count("(met)") + out.count("(MISSED)") == 5
