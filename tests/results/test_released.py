"""What released versions stored opens whole, extends and resumes, on both back ends."""

import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.inputs import settings
from gpumap.results import old_records
from gpumap.settings.rules import Rules
from tests.results import later_release
from tests.support import DATA, assert_identical

RESULTS = [
    *((1, name) for name in ("dopri8.h5", "map.h5", "symplectic.h5", "taylor.h5")),
    *((2, name) for name in ("jumps.h5", "planets.h5", "single.h5", "table.h5")),
    *((5, x) for x in ("attractors.h5", "bodies.h5", "field.h5", "resets.h5", "table.h5")),
]
ASTEROIDS = ["run", "asteroids", "--shape", "3x2", "--t-max", "300", "--no-plot"]


def copy_of(number):
    shutil.copytree(DATA / "released" / f"format-{number}", ".", dirs_exist_ok=True)


def later_end(result):
    return max(200, 2 * result._store.settings.t_max)


def change_the_release(monkeypatch):
    later_release.add_dataset_to_megno(monkeypatch)
    later_release.flip_defaults(monkeypatch)


def test_every_stored_result_is_listed():
    found = {(x.parent.name, x.name) for x in (DATA / "released").glob("*/*.h5")}
    of_rules = {("format-2-rules", "whole.h5"), ("format-2-rules", "short.h5")}
    of_fields = {("format-5-fields", "large.h5")}  # See tests/fields/test_products.py.
    assert found == {(f"format-{number}", name) for number, name in RESULTS} | of_rules | of_fields


@pytest.mark.parametrize(("number", "name"), RESULTS)
def test_result_opens_and_extends(number, name, backend, monkeypatch):
    copy_of(number)
    old = gpumap.load(name)
    with h5py.File(name) as file:
        stored = {key for key, item in file.items() if isinstance(item, h5py.Dataset)}
        assert stored == {*old.fields, *old.axes}
        for field in old.fields:
            own = file[field].asstr() if file[field].dtype == object else file[field]
            np.testing.assert_array_equal(old[field], own[()])
    t_max = later_end(old)
    extended = gpumap.extend(name, t_max, backend=backend, progress=False)
    # A new run rounds less in single precision, and the stored one must go on as it began.
    read, rules = settings.read_settings, Rules(compensates_single=False)
    monkeypatch.setattr(settings, "read_settings", lambda *x: replace(read(*x), rules=rules))
    straight = gpumap.run(old, t_max=t_max, progress=False)
    went_on = old["status"] == 0
    assert (extended["t_end"][went_on] > old["t_end"][went_on]).all()
    if (number, name) == (5, "table.h5"):  # Some of its orbits saturate on the way.
        went_on &= straight["status"] != 1
    assert extended.fields == old.fields and (extended["t_end"][went_on] == t_max).all()
    ids = {field for field in old.fields if old[field].dtype.kind == "U"}
    assert all((extended[field] == old[field]).all() for field in ids)
    expected = {field: straight[field] for field in set(old.fields) - ids}
    if (number, name) == (2, "planets.h5"):
        # Today's rule would wait longer for two of these. This is a0ca4b8's own extension.
        expected["verdict"] = [0, 0, 0, 0]
    for field, values in expected.items():
        np.testing.assert_allclose(extended[field], values, rtol=1e-6, atol=1e-11, err_msg=field)


@pytest.mark.parametrize(("number", "name"), RESULTS)
def test_result_means_the_same_to_a_later_release(number, name, monkeypatch):
    copy_of(number)
    shutil.copy(name, "copy.h5")
    old = gpumap.load(name)
    summary = old.summary()
    extended = gpumap.extend("copy.h5", later_end(old), progress=False)
    change_the_release(monkeypatch)
    assert_identical(gpumap.load(name), old)
    assert gpumap.load(name).summary() == summary
    later = gpumap.extend(name, later_end(old), progress=False)
    assert_identical(later, extended)
    assert later.attrs["first_format"] == number


def test_a_dataset_that_is_gone_from_an_old_file_is_damage():
    copy_of(5)
    with h5py.File("bodies.h5", "r+") as file:
        del file["megno"]
    with pytest.raises(gpumap.InputError, match="damaged"):
        gpumap.load("bodies.h5")


def test_an_old_files_dataset_that_is_no_longer_declared_is_read(monkeypatch):
    copy_of(5)
    old = gpumap.load("bodies.h5")
    monkeypatch.setattr("gpumap.observers.indicators.megno.MegnoReport.datasets", lambda *_: {})
    later = gpumap.load("bodies.h5")
    assert sorted(later.fields) == sorted(old.fields)
    np.testing.assert_array_equal(later["megno"], old["megno"])
    assert later.choices == {}


@pytest.mark.usefixtures("advancing_each_tile_once")
@pytest.mark.parametrize("number", [1, 2, 5])
def test_interrupted_run_resumes_under_a_later_release(number, monkeypatch):
    copy_of(number)
    before = gpumap.load("unfinished.h5")
    done = before["status"] >= 0
    change_the_release(monkeypatch)
    after = gpumap.run("unfinished.toml", output="unfinished.h5", progress=False)
    assert 0 < done.sum() < done.size and (after["status"] >= 0).all()
    assert after.fields == before.fields
    assert after.attrs["description"] == before.attrs["description"]
    for field in before.fields:
        np.testing.assert_array_equal(after[field][done], before[field][done], err_msg=field)


def test_a_preset_resumes_as_it_was(monkeypatch, capsys):
    copy_of("2-preset")
    for flags, key in [
        (["--tolerance", "1e-7"], "run.tolerance"),
        (["--shape", "4x2"], "grid.axes"),
        (["--indicators", "fli"], "run.indicators"),
    ]:
        assert main([*ASTEROIDS, *flags]) == 2
        assert f"differs in {key};" in capsys.readouterr().err
    assert main(["run", "two-planets", "-o", "asteroids.h5"]) == 2
    assert "model.bodies" in capsys.readouterr().err
    changes = [("[2.3, 3.5, 300]", "[2.0, 3.3, 300]"), ("m = 9.548e-4", "m = 9.5e-4")]
    later_release.change_preset(monkeypatch, "asteroids", *changes)
    assert main(ASTEROIDS) == 0
    assert "resuming, with 2 orbits" in capsys.readouterr().err
    result = gpumap.load("asteroids.h5")
    assert tomllib.loads(result.attrs["run"])["run"]["tolerance"] == 1e-6
    assert result.axes["a"][0] == 2.3 and (result["status"] >= 0).all()


def test_a_key_that_is_taken_out_of_an_old_run_file_is_refused():
    copy_of(2)
    text = Path("unfinished.toml").read_text()
    Path("unfinished.toml").write_text(text.replace('outputs = { y_max = { max = "y" } }', ""))
    with pytest.raises(gpumap.InputError, match=r"differs in run\.outputs;"):
        gpumap.run("unfinished.toml", output="unfinished.h5", progress=False)


@pytest.mark.parametrize(
    ("folder", "name"), [("2-tables", "named"), ("5-tables", "named"), ("5-tables", "errors")]
)
def test_a_run_from_a_short_table_resumes(folder, name, capsys):
    copy_of(folder)
    flags = ["--keep-state"] if name == "named" else []
    assert main(["run", f"{name}.toml", "--no-plot", *flags]) == 0
    assert "resuming, with 2 orbits" in capsys.readouterr().err
    resumed = gpumap.load(f"{name}.h5")
    straight = gpumap.run(f"{name}.toml", progress=False)
    assert resumed.fields == straight.fields and (resumed["status"] >= 0).all()
    for field in {"initial_state", "K", "name"} & set(straight.fields):
        np.testing.assert_array_equal(resumed[field], straight[field])


def test_only_old_records_are_translated(monkeypatch):
    counts = []
    translated = old_records.translated

    def counting(job, cells, kept):
        (count,) = {rows.shape[1] for rows in kept.values()} | {cells.states.shape[1]}
        counts.append(count)
        return translated(job, cells, kept)

    monkeypatch.setattr(old_records, "translated", counting)
    copy_of(5)
    gpumap.load("unfinished.h5")
    assert counts == [8]  # Its live tile.
    counts.clear()
    cells = gpumap.extend("table.h5", later_end(gpumap.load("table.h5")), progress=False)["status"]
    assert sum(counts) == cells.size
    counts.clear()
    copy_of("5-tables")
    assert main(["run", "named.toml", "--no-plot", "--keep-state"]) == 0
    gpumap.extend("named.h5", 300, progress=False)
    assert counts == [2]  # The state in the one tile that the old release had done.


@pytest.mark.usefixtures("advancing_each_tile_once")
@pytest.mark.parametrize(("number", "finished", "t_max"), [(1, 16, 5e5), (2, 8, 1e6)])
def test_interrupted_run_resumes(number, finished, t_max, backend, capsys):
    copy_of(number)
    before = gpumap.load("unfinished.h5")
    done = before["status"] == 0
    assert 0 < done.sum() < done.size
    assert main(["run", "unfinished.toml", "--backend", backend, "--no-plot"]) == 0
    assert f"resuming, with {finished} orbits" in capsys.readouterr().err
    after = gpumap.load("unfinished.h5")
    assert not Path("unfinished.h5.partial").exists() and (after["t_end"] == t_max).all()
    assert (after["megno"][done] == before["megno"][done]).all()
    assert after["megno"] == pytest.approx(2, abs=0.05)
    assert "over" not in after.attrs["run"]  # Its outputs stay those of the samples.


def test_an_unfinished_run_of_format_1_goes_on_ignoring_a_parameters_column(capsys):
    copy_of("1-table")
    assert main(["run", "unfinished.toml", "--no-plot"]) == 0
    assert "the column 'K' does NOT set K" in capsys.readouterr().err
    resumed = gpumap.load("unfinished.h5")
    plain = gpumap.run("unfinished.toml", grid={"states": resumed["initial_state"]}, progress=False)
    np.testing.assert_allclose(resumed["final_state"], plain["final_state"], atol=1e-6)
    assert "K" not in resumed and "K" in gpumap.run("unfinished.toml", t_max=1, progress=False)


def test_a_run_of_format_2_resumes_and_extends_under_its_own_rules():
    """`whole.h5` is a0ca4b8's unbroken run. Today's rules decide fewer of its cells, and give its
    escaped orbits an `ld`."""
    copy_of("2-rules")
    whole = gpumap.load("whole.h5")
    resumed = gpumap.run("unfinished.toml", output="unfinished.h5", progress=False)
    extended = gpumap.extend("short.h5", whole["t_end"].max(), progress=False)
    for result in (resumed, extended):
        np.testing.assert_array_equal(result["verdict"], whole["verdict"])
        np.testing.assert_allclose(result["ld"], whole["ld"], rtol=1e-6)
    anew = gpumap.run("unfinished.toml", progress=False)
    assert (anew["verdict"] != whole["verdict"]).mean() > 0.2
    assert np.isfinite(anew["ld"]).all() and np.isnan(whole["ld"]).any()
