"""Results and journals describe themselves, and so outlast changes of the code that wrote them."""

import json
import shutil
import tomllib
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.inputs import library
from gpumap.inputs.settings import DECLARED
from gpumap.results.migration import absent
from gpumap.results.writer import text_checksum
from gpumap.settings.rules import Rules
from tests.results import later_release
from tests.results.later_release import EXTRA
from tests.support import HENON_HEILES, assert_identical, run, section

PRESET = ["run", "standard-map", "--shape", "4x3", "--threads", "1", "--no-plot", "-o", "out.h5"]


def small(t_max=40, **options):
    return run(HENON_HEILES, section(4, 3), t_max=t_max, threads=1, **options)


@pytest.fixture
def stop_soon(monkeypatch, interrupt_after):
    """A function after which the next run stops at its first tile."""
    monkeypatch.setattr("gpumap.cpu.engine.CpuEngine.tile_size", lambda *_: 2)
    return lambda: interrupt_after(tiles=1)


def test_every_rule_and_setting_has_a_value_for_runs_that_were_stored_without_it():
    """If this fails, add the new one's old value to results/migration/absent.py."""
    assert set(absent.RULES) == {x.name for x in fields(Rules)} - {"datasets"}
    assert set(absent.SETTINGS) == set(DECLARED)


def test_a_result_lists_its_datasets_settings_and_rules():
    result = small(record_every=20, indicators="megno,lyapunov")
    description = json.loads(result.attrs["description"])
    assert list(description["datasets"]) == result.fields
    assert description["datasets"]["lyapunov_history"] == ["exponent", "time"]
    assert description["styles"]["megno"]["label"] == "MEGNO"
    assert set(description["settings"]) == set(DECLARED)
    assert description["settings"]["early_exit"] is True
    assert description["settings"]["max_step"] is None
    assert set(description["given"]) == {
        "t_max",
        "threads",
        "audit",
        "backend",
        "record_every",
        "indicators",
    }
    assert description["given"]["indicators"] == "megno,lyapunov"
    assert description["rules"]["has_verdict"] is True
    assert tomllib.loads(result.attrs["run"])["run"]["precision"] == "double"


def test_a_result_means_the_same_to_a_later_release(monkeypatch):
    straight = small(80)
    old = small(output="out.h5", keep_state=True)
    summary = old.summary()
    later_release.add_dataset_to_megno(monkeypatch)
    later_release.flip_defaults(monkeypatch)
    new = small()
    assert EXTRA in new and "verdict" not in new and "max_step = 0.37" in new.attrs["run"]
    later = gpumap.load("out.h5")
    assert_identical(later, old)
    assert later.summary() == summary and later.check(6)
    assert len(later.plot().axes) == len(old.plot().axes)
    assert_identical(gpumap.extend("out.h5", 80, progress=False), straight)


def test_a_journal_means_the_same_to_a_later_release(monkeypatch, stop_soon):
    straight = small()
    stop_soon()
    with pytest.raises(KeyboardInterrupt):
        small(output="out.h5")
    later_release.add_dataset_to_megno(monkeypatch)
    later_release.flip_defaults(monkeypatch)
    unfinished = gpumap.load("out.h5")
    assert unfinished.fields == straight.fields and (unfinished["status"] == -1).any()
    with pytest.raises(gpumap.InputError, match=r"differs in run\.early_exit;"):
        small(output="out.h5", early_exit=False)
    assert_identical(small(output="out.h5", early_exit=True), straight)


def test_a_dataset_that_is_no_longer_declared_is_read_and_drawn(monkeypatch, capsys):
    with monkeypatch.context() as earlier:
        later_release.add_dataset_to_megno(earlier)
        small(output="out.h5", keep_state=True)
    result = gpumap.load("out.h5")
    assert (result[EXTRA] == 4).all() and EXTRA in result.to_xarray()
    labels = [ax.get_ylabel() for ax in result.plot(EXTRA).findobj(lambda x: hasattr(x, "yaxis"))]
    assert "log₁₀ twice MEGNO" in labels
    assert "12 completed" in result.summary() and result.check(6)
    assert EXTRA not in gpumap.extend("out.h5", 80, progress=False)
    assert f"no longer computes {EXTRA}" in capsys.readouterr().err


def test_a_rule_or_setting_that_came_later_gets_its_old_value(monkeypatch):
    small(output="out.h5")
    with h5py.File("out.h5", "r+") as file:
        description = json.loads(file.attrs["description"])
        del description["rules"]["has_verdict"], description["settings"]["early_exit"]
        description["settings"]["of_an_absent_plug_in"] = 3
        file.attrs["description"] = json.dumps(description)
        file.attrs["run"] = file.attrs["run"].replace("early_exit = true\n", "")
        file.attrs["checksum"] = text_checksum(file.attrs)
    later_release.flip_defaults(monkeypatch)
    settings = gpumap.load("out.h5")._store.settings
    assert settings.early_exit and settings.rules.has_verdict


def test_real_damage_is_still_found():
    small(output="out.h5")
    for name in ("gone", "short", "relabelled", "undescribed"):
        shutil.copy("out.h5", f"{name}.h5")
        with h5py.File(f"{name}.h5", "r+") as file:
            if name in ("gone", "short"):
                del file["megno"]
            if name == "short":
                file["megno"] = np.zeros((4, 2))
            if name == "relabelled":
                file.attrs["description"] = file.attrs["description"].replace("MEGNO", "OMEGA")
            if name == "undescribed":
                del file.attrs["description"]
        with pytest.raises(gpumap.InputError, match="damaged"):
            gpumap.load(f"{name}.h5")


def test_a_key_that_was_given_and_is_now_left_out_is_refused(stop_soon):
    stop_soon()
    with pytest.raises(KeyboardInterrupt):
        small(output="out.h5", transient=5)
    with pytest.raises(gpumap.InputError, match=r"differs in run\.transient;"):
        small(output="out.h5")
    assert (small(output="out.h5", transient="2 + 3")["status"] == 0).all()


def test_a_preset_and_its_model_may_change_under_a_run(monkeypatch, stop_soon, capsys):
    assert main([*PRESET[:-1], "straight.h5"]) == 0
    stop_soon()
    assert main(PRESET) == 130
    changes = [("[run]", "[run]\ntransient = 7"), ('x = [0, "2*pi"', 'x = [1, "2*pi"')]
    later_release.change_preset(monkeypatch, "standard-map", *changes)
    model = library.models()["standard-map"]
    monkeypatch.setitem(model, "map", [f"{formula} + 0.1" for formula in model["map"]])
    for flags, key in [
        (["--parameter", "K=2"], "model.parameters"),
        (["--t-max", "9"], "run.t_max"),
    ]:
        assert main([*PRESET, *flags]) == 2
        assert f"differs in {key};" in capsys.readouterr().err
    assert main(PRESET) == 0
    assert "resuming" in capsys.readouterr().err
    resumed = gpumap.load("out.h5")
    assert_identical(resumed, gpumap.load("straight.h5"))
    assert "standard-map: 12 orbits" in resumed.summary()


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ("name,x,p,K\na,3,0.1,0.5\nb,1,2,0.9\n007,0.1,0.1,3\nd,2,1,1.5", {"id": "name"}),
        ("x,x_error,p,K_error,K\n3,0.01,0.1,0.02,0.5\n1,0.02,2,0.01,0.9", {"draws": 3}),
    ],
)
def test_a_run_from_a_short_table_resumes(rows, keys, stop_soon):
    def from_table(**options):
        grid = {"file": "rows.csv", **keys}
        return run({"name": "standard-map"}, grid, t_max=100, threads=1, **options)

    Path("rows.csv").write_text(rows)
    straight = from_table()
    stop_soon()
    with pytest.raises(KeyboardInterrupt):
        from_table(output="out.h5")
    Path("rows.csv").write_text(rows.replace("0.9", "0.8"))
    with pytest.raises(gpumap.InputError, match=r"differs in grid\.states;"):
        from_table(output="out.h5")
    Path("rows.csv").write_text(rows)
    assert_identical(from_table(output="out.h5"), straight)
