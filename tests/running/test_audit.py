"""The audit speaks of what a run has got wrong, and keeps silent otherwise."""

from dataclasses import replace

import numpy as np
import pytest

import gpumap
from gpumap.api import sources
from gpumap.cli.main import main
from gpumap.planning.choosing import _Chooser
from gpumap.running import audit
from gpumap.running.audit import budget
from gpumap.running.audit.repeats import Repeats
from harness.random_runs import sound_run
from tests.support import HENON_HEILES, assert_identical, case, run, section, shrunk, slow

QUIET = {"progress": False, "backend": "cpu"}


def alarms(result):
    return [x for x in result.summary().splitlines() if x.startswith("warning: the audit")]


def line(result):
    (found,) = (x for x in result.summary().splitlines() if x.startswith("audit: "))
    return found


@pytest.fixture
def under_rules(monkeypatch):
    """A function that switches some mended rules back."""

    def arrange(**options):
        make_run = sources.make_run

        def with_old_rules(*arguments):
            found = make_run(*arguments)
            rules = replace(found.settings.rules, **options)
            return replace(found, settings=replace(found.settings, rules=rules))

        monkeypatch.setattr(sources, "make_run", with_old_rules)

    return arrange


@pytest.mark.parametrize(
    "document",
    [
        case("verdicts/axial-orbit-called-regular"),
        case("verdicts/planar-orbit-called-regular"),
        slow("milky-way"),
    ],
    ids=["axis", "plane", "milky-way"],
)
def test_a_first_vector_that_stays_in_a_plane(document, capsys):
    result = gpumap.run(document, deviations="gradient", **QUIET)
    (warning,) = alarms(result)
    assert "another first vector" in warning and 'deviations = "auto"' in warning
    assert warning in capsys.readouterr().err


def test_check_finds_it_too():
    document = case("verdicts/axial-orbit-called-regular")
    outcome = gpumap.run(document, deviations="gradient", audit=False, **QUIET).check()
    assert not outcome and "another first vector, the verdict changed in 12 of 20" in outcome.report
    assert gpumap.run(document, **QUIET).check()


def test_false_chaos_of_single_precision(monkeypatch):
    monkeypatch.setattr(_Chooser, "choose_precision", lambda _: None)
    result = gpumap.run(case("verdicts/single-map-false-chaos"), **QUIET)
    (warning,) = alarms(result)
    assert "double precision" in warning and 'precision = "double"' in warning
    assert (result["cause"] == 15).all()


def test_a_constraint_that_repels():
    result = gpumap.run(case("verdicts/orbit-leaves-its-constraint"), **QUIET)
    (warning,) = alarms(result)
    assert "rounding" in warning and "length" in warning
    assert not result.check()


def test_rest_on_a_saddle_called_chaotic(under_rules):
    under_rules(tells_growth_from_chaos=False)
    result = gpumap.run(case("verdicts/rest-on-a-saddle-called-chaotic"), **QUIET)
    assert result["verdict"][2] == 1
    assert "rounding, the verdict changed in 1 of 5" in alarms(result)[0]


@pytest.mark.parametrize(
    ("keys", "remedy"),
    [
        ({"integrator": "dopri8", "tolerance": 1e-3, "dt": 4}, "run.tolerance (now 0.001)"),
        ({"integrator": "symplectic", "step": 4, "dt": 4}, "run.step (now 4)"),
    ],
)
def test_coarse_steps(keys, remedy):
    grid = section(4, 3) | {"axes": {"y": [0.2, 0.3, 4], "py": [0, 0.02, 3]}}
    outputs = {"end": {"final": "y"}}
    result = run(
        HENON_HEILES, grid, t_max=2000, indicators="none", outputs=outputs, audit=True, **keys
    )
    assert "more accurate steps" in alarms(result)[0] and remedy in alarms(result)[0]


def test_it_changes_no_value_and_can_be_turned_off(backend):
    document = shrunk("standard-map", 5, 0.2)
    audited, plain = (
        gpumap.run(document, audit=x, backend=backend, progress=False) for x in (True, False)
    )
    assert_identical(audited, plain)
    assert line(audited) == "audit: 25 cells repeated, with no more changes than chaos explains"
    assert "audit" not in plain.summary()


def test_it_is_stored_and_an_extension_has_its_own(capsys):
    document = case("verdicts/axial-orbit-called-regular")
    keys = {"deviations": "gradient", "keep_state": True, "output": "axis.h5"}
    assert not alarms(gpumap.run(document, t_max=2, **keys, **QUIET))
    assert alarms(gpumap.extend("axis.h5", 1000, progress=False))
    capsys.readouterr()
    assert main(["info", "axis.h5"]) == 0 and "the audit failed" in capsys.readouterr().out


def test_a_run_that_stops_in_its_audit_resumes(monkeypatch):
    document = shrunk("standard-map", 5, 0.2)
    with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
        stopped.setattr(Repeats, "computed", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        gpumap.run(document, output="map.h5", **QUIET)
    assert "25 cells repeated" in line(gpumap.run(document, output="map.h5", **QUIET))


def test_its_work_is_bounded(monkeypatch):
    """Without the allowance of a short run, 3% of 4,000 orbits remain."""
    monkeypatch.setattr(budget, "OPERATIONS_IN_SECOND", 1.0)
    orbits = []
    advance = audit.repeats.advance
    monkeypatch.setattr(
        audit.repeats,
        "advance",
        lambda job, cells, **keys: (
            orbits.append(cells.states.shape[1]) or advance(job, cells, **keys)
        ),
    )
    keys = {"indicators": "li", "threads": 1, **QUIET}
    assert "88 cells repeated" in line(gpumap.run(shrunk("standard-map", 64, 0.2), **keys))
    assert sum(orbits) <= 0.03 * 64**2
    assert "no cell repeated" in line(gpumap.run(shrunk("standard-map", 4, 0.2), **keys))


def is_false_alarm(seed):
    return bool(alarms(gpumap.run(sound_run(seed), **QUIET)))


@pytest.mark.parametrize("seed", range(10))
def test_sound_runs_pass(seed):
    assert not is_false_alarm(seed)


@pytest.mark.slow
def test_false_alarms_are_rare():
    assert np.mean([is_false_alarm(seed) for seed in range(300)]) <= 0.01
