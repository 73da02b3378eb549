"""An integrator or an indicator is one file, and all else works with it unchanged."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.inputs.plug_ins import plugged_in
from gpumap.inputs.schema import schema
from gpumap.integrators.adaptive import Attempt
from gpumap.numerics.datasets import Dataset
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.settings.declaration import POSITIVE, Setting
from tests.plug_ins.leapfrog import Leapfrog
from tests.plug_ins.two_derivatives import TwoDerivatives
from tests.plug_ins.wander import TOTAL, Wander, WanderReport
from tests.support import HENON_HEILES, assert_identical, one_degree, run, section

RUN_FILE = """
[model]
hamiltonian = "(p^2 + q^2)/2"
coordinates = ["q"]
momenta = ["p"]
[grid]
states = [[0.5, 0], [3, 0]]
[run]
t_max = 10
"""
OWN_KEYS = """
indicators = ["wander", "li"]
wander_power = 3
integrator = "leapfrog"
step = 0.125
"""
WALLED = one_degree(
    "(p^2 + q^2)/2",
    resets={"wall": {"at": "q = 0", "direction": -1, "set": {"p": "-p"}}},
    events={"fast": "p < -2.5"},
)
"""From rest at q = A it moves as A |cos t|, unless it gets too fast on its first way down."""
METHODS = [
    {"integrator": "leapfrog", "step": 1e-3},
    {"integrator": "two-derivatives", "tolerance": 1e-8},
]


@pytest.fixture(autouse=True)
def with_plug_ins():
    with plugged_in(Wander, Leapfrog, TwoDerivatives):
        yield


def test_they_have_keys_flags_keywords_warnings_pictures_and_a_check(capsys):
    Path("bare.toml").write_text(RUN_FILE)
    Path("full.toml").write_text(RUN_FILE + OWN_KEYS)
    flags = "--indicators wander,li --wander-power 3 --integrator leapfrog --step 0.125"
    assert main(["run", "full.toml", "-o", "file.h5"]) == 0
    assert main(["run", "bare.toml", "-o", "flags.h5", "--no-plot", *flags.split()]) == 0
    keys = {"indicators": ["wander", "li"], "wander_power": 3, "integrator": "leapfrog"}
    gpumap.run("bare.toml", output="python.h5", progress=False, step=0.125, **keys)
    assert main(["run", "full.toml", "-o", "bad.h5", "--wander-power", "-1"]) == 2
    out, err = capsys.readouterr()

    # From rest, the leapfrog turns an oscillator by 2 asin(h/2) in each step.
    path = np.outer([0.5, 3], np.cos(2 * np.arcsin(0.125 / 2) * 8 * np.arange(1, 11)))
    for name in ("file", "flags", "python"):
        with h5py.File(f"{name}.h5") as file:
            np.testing.assert_allclose(file["wander"], (abs(path) ** 3).mean(axis=1), rtol=1e-12)
            assert file.attrs["integrator"] == "leapfrog"
    warning = "warning: 1 orbit is far out, with the power 3"
    assert out.count(warning) == 2 and warning in err
    assert "widest wander: 11" in out and Path("file.png").exists()
    assert "run.wander_power: must be above zero" in err
    # A mean over ten samples is right by any method, but changes with dt.
    report = repr(gpumap.run("full.toml", step=0.01, progress=False).check())
    assert "one by one: 0 differ" in report and "differ (wander)" in report
    entry = schema()["properties"]["run"]["properties"]["wander_power"]
    assert entry["description"] == "The exponent in wander."


@pytest.mark.parametrize("method", METHODS, ids=lambda x: x["integrator"])
def test_they_work_with_events_resets_and_sections(method, backend):
    keys = {"indicators": "wander,ftle", "section": {"at": "q = 0.5", "direction": 1}, "dt": 1}
    result = run(WALLED, [[1, 0], [2, 0], [3, 0]], t_max=10, backend=backend, **keys, **method)
    assert result["status"].tolist() == [0, 0, 3]
    assert result["t_end"][2] == pytest.approx(np.arcsin(2.5 / 3), abs=1e-6)
    assert result["wall_count"].tolist() == [3, 3, 0]
    for cell, amplitude in enumerate([1, 2]):
        rises = np.pi * np.arange(1, 4) - np.arccos(0.5 / amplitude)
        np.testing.assert_allclose(result["section_time"][cell, :3], rises, atol=1e-5)
        squares = (amplitude * np.cos(np.arange(1, 11))) ** 2
        assert result["wander"][cell] == pytest.approx(squares.mean(), rel=1e-5)
    # The wall only turns the phase plane by half a turn, so no vector grows.
    np.testing.assert_allclose(result["ftle"][:2], 0, atol=1e-6)


@pytest.mark.parametrize("method", METHODS, ids=lambda x: x["integrator"])
def test_they_resume_and_extend_with_the_bits_of_an_unbroken_run(
    method, interrupt_after, monkeypatch
):
    keys = {"indicators": "wander,ftle", "section": {"at": "q = 0.5", "direction": 1}, "dt": 1}
    keys |= method | {"keep_state": True}
    starts = [[1, 0], [2, 0], [3, 0]]
    straight = run(WALLED, starts, t_max=40, **keys)
    with monkeypatch.context() as patch:
        patch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
        interrupt_after(tiles=1)
        with pytest.raises(KeyboardInterrupt):
            run(WALLED, starts, t_max=20, output="out.h5", **keys)
    assert (gpumap.load("out.h5")["status"] == -1).any()
    run(WALLED, starts, t_max=20, output="out.h5", **keys)
    assert_identical(gpumap.extend("out.h5", 40, progress=False), straight)


def test_an_integrator_gets_the_jacobian_in_a_run_without_indicators():
    keys = {"t_max": 5, "indicators": "none", "tolerance": 1e-9}
    ours = run(HENON_HEILES, section(2, 2), integrator="two-derivatives", **keys)
    theirs = run(HENON_HEILES, section(2, 2), integrator="taylor", **keys | {"tolerance": 1e-14})
    np.testing.assert_allclose(ours["final_state"], theirs["final_state"], atol=1e-9)


def test_three_features_with_a_field_named_weight_each_keep_their_own():
    keys = {"t_max": 20, "tolerance": 1e-9}
    both = run(
        HENON_HEILES, section(2, 2), indicators="fli,wander", integrator="two-derivatives", **keys
    )
    for name in ("fli", "wander"):
        alone = run(HENON_HEILES, section(2, 2), indicators=name, integrator="dopri8", **keys)
        np.testing.assert_allclose(both[name], alone[name], rtol=1e-6)


def test_they_are_gone_afterwards():
    with plugged_in(), pytest.raises(gpumap.InputError, match="unknown indicator"):
        run(HENON_HEILES, section(2, 2), t_max=1, indicators="wander")


def wander_with(declared, read_out):
    class Report(WanderReport):
        def datasets(self, settings, design):
            return super().datasets(settings, design) | {x: Dataset(x) for x in declared}

        def read_out(self, orbits):
            return read_out(orbits.record[TOTAL])

    return type("Slip", (Wander,), {"report_class": Report})


def attempt_without_slopes(self, orbit, frame, step):
    attempt = Attempt(orbit, frame)
    attempt.set_state(frame.state.read(), frame.state.read())
    for j in frame.each():
        attempt.set_vector(j, frame.vector(j).read(), frame.vector(j).read())
    return attempt


def method_with(**members):
    return type("Slip", (TwoDerivatives,), members)


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda: wander_with(["sum"], lambda x: {}), "declares the dataset sum"),
        (lambda: wander_with([], lambda x: {"sum": x[0]}), "sum, which is not among"),
        (lambda: wander_with(["sum"], lambda x: {"sum": x}), "one row an orbit"),
        (lambda: wander_with(["t_end"], lambda x: {"t_end": x[0]}), "dataset t_end already"),
        (lambda: wander_with(["verdict"], lambda x: {"verdict": x[0]}), "verdict already"),
        (lambda: wander_with(["li"], lambda x: {"li": x[0]}), "dataset li already"),
        (lambda: type("Slip", (Wander,), {"updates": lambda *_: None}), "a slip for update"),
        (lambda: type("Slip", (Wander,), {"settings": ()}), "wander_power among its `settings`"),
        (
            lambda: type("Slip", (Wander,), {"settings": (Setting("step", POSITIVE, ""),)}),
            "two features declare the setting step",
        ),
        (
            lambda: type("Slip", (Wander,), {"of_size": lambda size: [Wander("li", "LI", 0)]}),
            "two features have the name li",
        ),
        (lambda: method_with(name="dopri8"), "two features have the name dopri8"),
        (lambda: method_with(attempt=attempt_without_slopes), "lacks a call of slopes.write"),
        (lambda: method_with(attempt=lambda _, *x: Attempt(*x[:2])), "lacks a call of set_state"),
        (lambda: method_with(start=lambda *_: None), "sets no first step"),
    ],
)
def test_a_slip_in_a_feature_is_named(slip, words):
    with pytest.raises((DeclarationError, LookupError), match=words):
        kind = slip()
        other = TwoDerivatives if issubclass(kind, Wander) else Wander
        with plugged_in(kind, other):
            keys = {"indicators": "li,wander", "integrator": "two-derivatives", "dt": 1}
            run(WALLED, [[1, 0], [2, 0]], t_max=1, tolerance=1e-4, **keys)
