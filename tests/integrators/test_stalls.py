"""Work that must stay bounded. It is counted in steps and operations, never timed."""

import numpy as np
import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.cpu.engine import CpuEngine
from gpumap.formula import definitions
from gpumap.jobs.job import Job
from gpumap.jobs.records import new_records
from gpumap.status import Cause, Status
from tests.support import ADAPTIVE, one_degree, run

DRIVEN = one_degree("p^2/2 + q^2/2 + q^4/4 - q*cos(w*t - w*t0)", parameters={"w": 1, "t0": 0})
PIT = one_degree("p^2/2 + log(q + centre)", parameters={"centre": 0})


def steps(model, state, **settings):
    """How many the orbit takes, to ten or so."""
    checked = resolve({"model": model}, {"states": [state]}, {"dt": 1, "backend": "cpu"} | settings)
    job = Job.of(checked)
    records, count = new_records(job, checked.grid.cells(np.arange(1))), 0
    with CpuEngine(job).load(records, Status.UNFINISHED) as batch:
        while records[0, 0] < 0 and count < 1e5:
            batch.advance(10)
            count += 10
    return count


@pytest.mark.parametrize("integrator", ADAPTIVE)
@pytest.mark.parametrize("speed", [1, 46])
def test_a_late_start_takes_no_more_steps(integrator, speed):
    counts, ends = [], []
    for start in (0, 2460000.5):
        model = DRIVEN | {"parameters": {"w": speed, "t0": start}}
        settings = {"t_start": start, "t_max": start + 30, "integrator": integrator}
        counts.append(steps(model, [1, 0], **settings))
        ends.append(run(model, [[1, 0]], dt=1, **settings)["final_state"])
    assert counts[1] < 1.3 * counts[0]
    np.testing.assert_allclose(*ends, atol=1e-7)


@pytest.mark.parametrize("integrator", ADAPTIVE)
def test_a_singularity_off_the_origin_takes_no_more_steps(integrator):
    counts = []
    for centre in (0, 3):
        model = PIT | {"parameters": {"centre": centre}}
        counts.append(steps(model, [1 - centre, 0], t_max=5, integrator=integrator))
        result = run(model, [[1 - centre, 0]], t_max=5, dt=1, integrator=integrator)
        assert result["cause"] == Cause.SINGULARITY
        assert result["t_end"][0] == pytest.approx((np.pi / 2) ** 0.5, rel=1e-9)
    assert counts[1] < 2 * counts[0]


def test_digits_lost_to_a_very_late_time_are_warned_of():
    model = DRIVEN | {"parameters": {"w": 1, "t0": 1e11}}
    result = run(model, [[1, 0]], t_start=1e11, t_max=1e11 + 30, dt=1, integrator="dopri8")
    assert result["status"] == 0 and "lost many digits" in result.summary()


@pytest.mark.parametrize("table", ["outputs", "events"])
def test_the_limit_on_operations_counts_the_whole_run(table, monkeypatch):
    """Each formula is within the limit. The first few together are not, and no more are read."""
    monkeypatch.setattr("gpumap.formula.calculus.MAX_OPERATIONS", 1000)
    nested = {f"f{i}(u)": f"f{i - 1}(u + {i})*f{i - 1}(u*{i}/7)" for i in range(1, 8)}
    model = {"flow": ["-x"], "variables": ["x"], "define": {"f0(u)": "sin(u)"} | nested}
    substitute, calls = definitions.graph.substitute, []
    monkeypatch.setattr(
        definitions.graph, "substitute", lambda *x: calls.append(1) or substitute(*x)
    )
    if table == "events":
        model["events"], settings = {f"e{i}": f"f7(x + {i}) > 1" for i in range(100)}, {}
    else:
        settings = {"outputs": {f"o{i}": {"max": f"f7(x + {i})"} for i in range(200)}}
    with pytest.raises(gpumap.InputError, match="operations in all"):
        run(model, [[1]], t_max=1, **settings)
    assert len(calls) < 30


def test_taylor_reaches_an_event_just_below_the_top_of_a_flight():
    """The search for the crossing must not creep there in millions of steps."""
    model = one_degree("p^2/2 + q", escape="q < 0")
    assert steps(model, [1e-14, 0], t_max=9, integrator="taylor") <= 20
