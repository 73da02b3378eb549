"""The same run, changed, repeated or extended, from Python and from the command line."""

import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpumap
from gpumap.cli.main import main
from gpumap.running import session
from tests.support import HENON_HEILES, assert_identical, run, section

QUIET = {"progress": False, "audit": False}
MODEL = {"map": ["x + p + K*sin(x)", "p + K*sin(x)"], "variables": ["x", "p"]}
MAP = {
    "model": MODEL | {"parameters": {"K": 1}},
    "grid": {"axes": {"x": {"first": 1, "last": 4, "count": 3, "scale": "log"}, "p": [0, 1, 2]}},
    "run": {"t_max": 20},
}


def document_of(result):
    return tomllib.loads(result.attrs["run"])


@pytest.fixture
def computing(monkeypatch):
    """The t_max of each run that is really computed."""
    ends, carry_out = [], session._carry_out
    monkeypatch.setattr(
        session, "_carry_out", lambda x, *y: (ends.append(x.settings.t_max), carry_out(x, *y))[1]
    )
    return ends


@pytest.mark.parametrize(
    ("changes", "axes", "first_state", "K"),
    [
        ({"axes": {"p": [2, 3, 3]}}, {"x": [1, 2, 4], "p": [2, 2.5, 3]}, [1, 2], 1),
        ({"axes": {"x": [1, 9]}}, {"x": [1, 3, 9], "p": [0, 1]}, [1, 0], 1),
        ({"shape": (2, 3)}, {"x": [1, 4], "p": [0, 0.5, 1]}, [1, 0], 1),
        ({"fixed": {"x": 0.5}, "parameters": {"K": "1/2"}}, {"p": [0, 1]}, [0.5, 0], 0.5),
        ({"fixed": {"x": 2, "p": 3}}, {"x": [2]}, [2, 3], 1),
        ({"axes": {"K": [1, 2, 2]}, "fixed": {"x": 2}}, {"p": [0, 1], "K": [1, 2]}, [2, 0], 1),
    ],
)
def test_each_keyword_changes_only_what_it_names(changes, axes, first_state, K):
    for source in (MAP, gpumap.run(MAP, **QUIET)):
        result = gpumap.run(source, **changes | QUIET)
        assert list(result.axes)[: len(axes)] == list(axes)
        assert all(result.axes[name] == pytest.approx(x) for name, x in axes.items())
        assert result["initial_state"].reshape(-1, 2)[0].tolist() == first_state
        document = document_of(result)
        assert (document["model"]["parameters"], document["run"]["t_max"]) == ({"K": K}, 20)


def test_the_flags_do_what_the_keywords_do():
    words = ["--axis", "x=0,min(0.04,1),3", "--fix", "y=0.1", "--energy", "0.1", "--t-max", "5"]
    words += ["--axis", "py=0,0.1", "--shape", "2x3"]
    assert main(["run", "henon-heiles", *words, "--no-plot"]) == 0
    keys = {"axes": {"x": [0, 0.04, 3], "py": [0, 0.1, 2]}, "fixed": {"y": 0.1}, "energy": 0.1}
    result = gpumap.run("henon-heiles", t_max=5, **keys | QUIET)
    assert_identical(result, gpumap.load("henon-heiles.h5"))
    orbit = gpumap.orbit("henon-heiles", t_max=5, **keys)
    assert orbit["initial_state"][[0, 1, 3]] == pytest.approx([0.02, 0.1, 0.05])
    assert "x: 3 from 0 to 0.04" in str(gpumap.plan("henon-heiles", t_max=5, **keys))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"axes": {"K": [1, 2]}}, "new axis"),
        ({"axes": {"x": [1, 2, 3]}, "fixed": {"x": 1}}, "changed twice"),
        ({"axes": {"x": [1, 2, 3]}, "shape": "4x4"}, "another count"),
        ({"parameters": {"k": 2}}, "did you mean 'K'"),
        ({"fixed": {"y": 2}}, "unknown key 'y'"),
        ({"energy": 1}, "name the momentum"),
        ({"shape": 5}, "has 2 axes"),
    ],
)
def test_a_change_that_does_not_fit_says_why(changes, words):
    with pytest.raises(gpumap.InputError, match=words):
        gpumap.run(MAP, **changes)


def test_a_changed_run_keeps_only_what_the_user_chose():
    model = {"flow": ["w*y", "-w*x"], "variables": ["x", "y"], "parameters": {"w": 1}}
    source = {"model": model, "grid": {"axes": {"x": [1, 2, 3]}, "fixed": {"y": 0}}}
    first = gpumap.run(source, t_max="50/w", tolerance=1e-9, **QUIET)
    changed = gpumap.run(first, parameters={"w": 1000}, progress=False)
    fresh = gpumap.run(source, parameters={"w": 1000}, t_max=0.05, tolerance=1e-9, **QUIET)
    assert changed.attrs["run"] == fresh.attrs["run"] and "backend" in changed.choices
    assert document_of(changed)["run"]["dt"] < document_of(first)["run"]["dt"] / 100


def test_a_long_table_is_changed_without_its_file(monkeypatch):
    monkeypatch.setattr("gpumap.inputs.cells.MAX_WRITTEN_NUMBERS", 2)
    Path("t.csv").write_text("name,x,p\na,1,2\nb,3,4\n")
    first = gpumap.run(MAP, grid={"file": "t.csv", "id": "name"}, **QUIET)
    Path("t.csv").unlink()
    changed = gpumap.run(first, parameters={"K": 0}, t_max=1, progress=False)
    assert changed["final_state"].tolist() == [[3, 2], [7, 4]] and len(changed["id"]) == 2


def test_a_notebook_that_is_run_again_computes_nothing(computing, capsys):
    def from_the_top():
        result = gpumap.run(MAP, output="a.h5", keep_state=True, **QUIET)
        gpumap.run(result, axes={"p": [0, 0.5]}, output="zoom.h5", progress=False)
        return result, gpumap.extend(result, 30), gpumap.extend(result, 40)

    *_, last = from_the_top()
    assert computing == [20, 20, 30, 40] and gpumap.load("a.h5").attrs == last.attrs
    assert_identical(last, gpumap.run(MAP, t_max=40, **QUIET))
    capsys.readouterr()
    assert all(x.attrs == last.attrs for x in from_the_top()) and len(computing) == 5
    said = capsys.readouterr().err
    assert said.count("has been extended since") == 2 and said.count("holds this run already") == 2


@pytest.mark.parametrize(
    "other",
    [
        {"t_max": 21},
        {"parameters": {"K": 2}},
        {"shape": "3x3"},
        {"indicators": ["li"]},
        {"keep_state": True},
        {"audit": True},
        {"thresholds": {"megno": 3}},
        {"precision": "single"},
    ],
    ids=str,
)
def test_only_the_very_run_is_returned(other, computing):
    gpumap.run(MAP, output="a.h5", **QUIET)
    with pytest.raises(gpumap.InputError, match="already there"):
        gpumap.run(MAP, output="a.h5", **QUIET | other)
    gpumap.run(MAP, output="a.h5", t_max=20.0, threads=1, **QUIET)
    gpumap.plan(MAP, output="a.h5", **QUIET)
    assert computing == [20]


def test_another_gpumap_another_choice_or_other_data_is_no_repeat(monkeypatch):
    keys = {"t_max": 5, "output": "a.h5"}
    run(HENON_HEILES, section(2, 2), integrator="bulirsch-stoer", **keys)
    with pytest.raises(gpumap.InputError, match="already there"):
        run(HENON_HEILES, section(2, 2), **keys)
    Path("t.csv").write_text("x,p\n1,2\n")
    gpumap.run(MAP, grid={"file": "t.csv"}, output="b.h5", **QUIET)
    with monkeypatch.context() as patch, pytest.raises(gpumap.InputError, match="already there"):
        patch.setattr("gpumap.planning.repeats.version_with_digest", lambda: "another")
        gpumap.run(MAP, grid={"file": "t.csv"}, output="b.h5", **QUIET)
    Path("t.csv").write_text("x,p\n1,3\n")
    with pytest.raises(gpumap.InputError, match="already there"):
        gpumap.run(MAP, grid={"file": "t.csv"}, output="b.h5", **QUIET)


@pytest.mark.parametrize("output", [None, "a.h5"])
def test_extend_without_kept_state_starts_anew(output, capsys):
    longer = gpumap.extend(gpumap.run(MAP, output=output, **QUIET), 50, progress=False)
    said = capsys.readouterr().err
    assert "computed again from the start" in said and "not saved" not in said
    assert_identical(longer, gpumap.run(MAP, t_max=50, **QUIET))


def test_an_unfinished_result_is_not_extended(interrupt_after, monkeypatch):
    monkeypatch.setenv("GPUMAP_CHECKPOINT_SECONDS", "1e-9")
    interrupt_after(tiles=1)
    with pytest.raises(KeyboardInterrupt):
        gpumap.run(MAP, output="a.h5", t_max=1e9, saturation=False, **QUIET)
    with pytest.raises(gpumap.InputError, match="finish its run first"):
        gpumap.extend(gpumap.load("a.h5"), 2e9)


def test_an_extension_that_cannot_go_to_its_file_says_so(capsys):
    result = gpumap.run(MAP, output="a.h5", keep_state=True, **QUIET)
    gpumap.extend(result, 40)
    assert gpumap.extend(result, 30)["t_end"].max() == 30
    assert "the extension is not saved" in capsys.readouterr().err
    assert gpumap.load("a.h5")["t_end"].max() == 40


def test_a_large_result_never_gives_the_numbers_of_a_file_copied_over_it(monkeypatch):
    monkeypatch.setattr("gpumap.results.contents.MAX_BYTES_IN_MEMORY", 0)
    first = gpumap.run(MAP, output="a.h5", **QUIET)
    gpumap.run(MAP, output="b.h5", parameters={"K": 2}, **QUIET)
    Path("a.h5").touch()
    assert np.isfinite(first["final_state"]).all()
    shutil.copyfile("b.h5", "a.h5")
    for use in (lambda: first["final_state"], lambda: first.save("c.h5")):
        with pytest.raises(gpumap.InputError, match="written over"):
            use()


def test_a_result_that_h5py_has_open_is_a_source():
    result = gpumap.run(MAP, output="a.h5", **QUIET)
    with h5py.File("a.h5"):
        assert gpumap.files._has_format_version(Path("a.h5"), b"\x89HDF")
        assert_identical(result, gpumap.run("a.h5", progress=False))


def test_a_saved_view_has_only_the_users_settings():
    result = gpumap.run({"model": HENON_HEILES, "grid": section(4, 4)}, t_max=20, progress=False)
    explorer = gpumap.explore(result)
    assert explorer.orbit is None and explorer.result.attrs == result.attrs
    explorer.save("view.toml")
    explorer.close()
    assert tomllib.loads(Path("view.toml").read_text())["run"] == {"t_max": 20}


@pytest.mark.parametrize("most", [10**8, 3 * 700])
def test_a_long_orbits_crossings_are_all_there_and_in_order(most, monkeypatch):
    whole = gpumap.orbit("standard-map", [3.0, 0.5], t_max=1000, indicators=[])
    monkeypatch.setattr("gpumap.orbits.study._FIRST_KEEP_OF_MAP", 100)
    monkeypatch.setattr("gpumap.orbits.study._MOST_SECTION_NUMBERS", most)
    monkeypatch.setattr("gpumap.observers.section.ring._ROWS_AT_ONCE", 64)
    found = gpumap.orbit("standard-map", [3.0, 0.5], t_max=1000, indicators=[])
    count = min(most // 3, 1000)
    np.testing.assert_array_equal(found.section, whole.section[-count:])
    np.testing.assert_array_equal(found.section_times, np.arange(1001 - count, 1001))
