"""The one call that advances some states, against the harmonic oscillator."""

import numpy as np
import pytest

from gpumap.advancing.side_runs import advance
from gpumap.api.sources import resolve
from gpumap.jobs.job import Job
from tests.support import spring

AMPLITUDES = np.linspace(1, 2, 20)


def oscillators(**settings):
    keys = {"t_max": 10, "dt": 1, "integrator": "dopri8", "indicators": "none", "backend": "cpu"}
    grid = {"states": [[q, 0] for q in AMPLITUDES]}
    run = resolve({"model": spring(k=1)}, grid, keys | settings)
    return Job.of(run), run.grid.cells(np.arange(len(AMPLITUDES)))


def test_each_orbit_has_its_own_start_and_stop():
    starts = np.arange(20.0)
    lengths = np.linspace(0.5, 7, 20)
    found = advance(*oscillators(), starts=starts, stops=starts + lengths)
    assert found.has_ended.all()
    assert found.record.last_state[0] == pytest.approx(AMPLITUDES * np.cos(lengths), abs=1e-9)


def test_the_first_record_can_be_changed():
    def turn_round(record):
        record.state[:] *= -1

    found = advance(*oscillators(), prepare=turn_round)
    assert found.arrays["final_state"][:, 0] == pytest.approx(-AMPLITUDES * np.cos(10), abs=1e-9)


def test_all_cores_give_the_bits_of_one():
    job, cells = oscillators(threads=3, transient=2)
    shared = advance(job, cells, on_all_cores=True)
    np.testing.assert_array_equal(shared.records, advance(job, cells).records)
    assert shared.arrays["final_state"][:, 0] == pytest.approx(AMPLITUDES * np.cos(10), abs=1e-9)


@pytest.mark.parametrize("transient", [0, 1e11])
def test_a_bound_on_steps_ends_an_endless_run_always_at_the_same_place(transient):
    job, cells = oscillators(t_max=1e12, transient=transient)
    first, second = (advance(job, cells, most_steps=50) for _ in range(2))
    covered = first.record.time[0] + transient
    assert not first.has_ended.any()
    assert 0 < covered.sum() <= 50 * len(AMPLITUDES)  # No step is longer than dt.
    np.testing.assert_array_equal(first.records, second.records)


def test_a_bound_on_seconds_ends_an_endless_run():
    found = advance(*oscillators(t_max=1e12), most_seconds=1e-12)
    assert not found.has_ended.any() and found.kernel_seconds > 0


@pytest.mark.parametrize("on_all_cores", [False, True])
def test_a_caller_can_stop_it(on_all_cores):
    with pytest.raises(KeyboardInterrupt):
        advance(*oscillators(t_max=1e12), go_on=lambda: False, on_all_cores=on_all_cores)
