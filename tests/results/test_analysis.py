"""Formulas of datasets, reductions, survival curves and tables, against NumPy and pandas."""

import csv
import sys
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumap
from gpumap.cli.main import main
from gpumap.results.analysis import quantity, reduction, table
from tests.support import DATA, HENON_HEILES, run

TENT = {"map": ["a*min(x, 1 - x)"], "variables": ["x"], "parameters": {"a": 3}, "escape": "x > 1"}
NUMPY = {"min": np.nanmin, "max": np.nanmax, "mean": np.nanmean, "std": np.nanstd}
NUMPY |= {"median": np.nanmedian}
# The usual parser of an older pandas may miss the last bit of any number.
IS_OLD_PANDAS = tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1)
EXACTLY = {"float_precision": "round_trip"} if IS_OLD_PANDAS else {}


@pytest.fixture(scope="module")
def mixed():
    """It has forbidden, escaped, regular and chaotic cells."""
    axes = {"y": [-0.6, 0.6, 7], "energy": [0.05, 0.22, 4], "n": {"count": 5}}
    grid = {"axes": axes, "fixed": {"x": 0, "u": "uniform(-0.2, 0.2)", "py": "u"}, "solve": "px"}
    model = HENON_HEILES | {"define": {"r": "hypot(x, y)"}}
    keys = {"indicators": ["megno", "gali4", "lyapunov"], "record_every": 200}
    result = run(model, grid, t_max=600, **keys)
    assert set(result["status"].flat) == {0, 2, 3}
    return result


def test_formulas(mixed):
    y, energy = mixed.axes["y"][:, None, None], mixed.axes["energy"][:, None]
    exponents, start, megno = mixed["lyapunov"], mixed["initial_state"], mixed["megno"]
    history = mixed["lyapunov_history"]
    expected = {
        "log10(gali4)": np.log10(mixed["gali4"]),
        "lyapunov[1]/lyapunov[ 2 ]": exponents[..., 0] / exponents[..., 1],
        "final_state[px] - px": mixed["final_state"][..., 2] - start[..., 2],
        "final_state[3]": mixed["final_state"][..., 2],
        "y*energy + u + r": y * energy + start[..., 3] + abs(y),
        "megno_history/time": mixed["megno_history"] / mixed.axes["time"],
        "lyapunov_history[2, 400]": history[..., 1, 1],
        "2*lyapunov_history[2]": 2 * history[..., 1, :],
        "pi": np.full(megno.shape, np.pi),
        "megno > 3": np.where(np.isnan(megno), np.nan, megno > 3),
        "where(status > 2, -1, megno)": np.where(mixed["status"] > 2, -1, megno),
    }
    for text, values in expected.items():
        np.testing.assert_allclose(mixed.evaluate(text), values, 1e-14, err_msg=text, strict=True)
    assert (mixed.evaluate("status > 2 or megno > 3")[mixed["status"] == 3] == 1).all()
    assert (mixed.evaluate("floor(log10(1000 + 0.5*sign(abs(n) - n)))") == 3).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log10(gail4)", "unknown name 'gail4'; did you mean 'gali4'"),
        ("lyapunof[1]", "did you mean 'lyapunov'"),
        ("lyapunov[0]", "0 is outside 1 to 4"),
        ("final_state[pz]", "no variable 'pz'; choose from x, y"),
        ("megno[1]", "axes beyond the grid's are: none"),
        ("lyapunov[1] 2", "at character 13"),
        ("megno/t", "unknown name 't'"),
        ("__import__('os')", "unexpected"),
        ("megno.real", "unexpected '.'"),
    ],
)
def test_bad_formulas(mixed, text, message):
    with pytest.raises(gpumap.InputError, match=message):
        mixed.evaluate(text)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"[](),+/^ 1.", "lyapunov", "final_state", "x", "time", "ǁ0"])))
def test_any_text_gives_an_array_or_a_clear_error(mixed, parts):
    try:
        assert mixed.evaluate("".join(parts)).shape[:3] == (7, 4, 5)
    except gpumap.InputError as error:
        assert "\n" not in str(error)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    how=st.sampled_from(list(NUMPY)) | st.floats(0, 100),
    over=st.lists(st.sampled_from(["y", "energy", "n", "time"]), min_size=1, unique=True),
    room=st.integers(5, 500),
)
def test_reductions_are_numpys_however_they_are_cut_into_blocks(mixed, how, over, room):
    places = tuple(["y", "energy", "n", "time"].index(x) for x in over)
    values = mixed["megno_history"]
    with warnings.catch_warnings(action="ignore"):
        is_named = isinstance(how, str)
        expected = NUMPY[how](values, places) if is_named else np.nanpercentile(values, how, places)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(quantity, "_BLOCK_NUMBERS", room)
        patch.setattr(reduction, "_SORTED_NUMBERS", 2 * room)
        found = mixed.reduce("megno_history", how, over)
    np.testing.assert_allclose(found, expected, 1e-12, 1e-14, strict=True)


def test_cells_without_an_orbit_are_left_out_and_lost_ones_are_told_of(mixed, capsys):
    times = np.ma.masked_where(mixed["status"] == 2, mixed["t_end"])
    np.testing.assert_array_equal(mixed.reduce("t_end", "min", "y"), times.min(0).filled(np.nan))
    assert not capsys.readouterr().err
    found = mixed.reduce("chaotic_share", "mean", "y, n")
    np.testing.assert_allclose(found, mixed.chaotic_share(over=["y", "n"]))
    assert np.nanmin(mixed.reduce("verdict", "min", "n")) == 0
    assert "some escaped cells have no value of verdict" in capsys.readouterr().err
    assert (mixed.reduce("log(n)", "p10", "n") == -np.inf).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("megno", "mean", "enrgy"), "no axis 'enrgy'; did you mean 'energy'"),
        (("megno", "meen", "n"), "did you mean 'mean'"),
        (("megno", 101, "n"), "from 0 to 100"),
        (("megno", "min", ["n", "n"]), "twice"),
        (("megno", "min", []), "name an axis"),
        (("mengo", "min", "n"), "no field 'mengo'; did you mean 'megno'"),
    ],
)
def test_bad_reductions(mixed, arguments, message):
    with pytest.raises(gpumap.InputError, match=message):
        mixed.reduce(*arguments)


def test_the_open_tent_map_keeps_two_thirds_at_each_step():
    axes = {"a": {"values": [3, 6]}, "x": [0.5 / 6**6, 1 - 0.5 / 6**6, 6**6]}
    result = run(TENT, {"axes": axes}, t_max=6, indicators=[])
    times, shares = result.survival(at={"a": 3})
    assert times.tolist() == list(range(7)) and shares == pytest.approx((2 / 3) ** times, abs=1e-12)
    assert result.survival()[1] == pytest.approx(((2 / 3) ** times + 3.0**-times) / 2, abs=1e-12)


def test_survival_backward_from_an_exit_at_the_start_and_without_the_forbidden(mixed, capsys):
    model = {"flow": ["1"], "variables": ["x"], "escape": "x < 0"}
    result = run(model, [[-1], [1], [2], [9]], t_start=5, t_max=2, indicators=[])
    times, shares = result.survival()
    assert times == pytest.approx([5, 4, 3, 2]) and shares.tolist() == [0.75, 0.5, 0.25, 0.25]
    status = mixed["status"]
    assert mixed.survival()[1][-1] == pytest.approx((status == 0).sum() / (status != 2).sum())
    assert "stopped early" not in capsys.readouterr().err
    run(
        TENT, [[0.3]], t_max=900, indicators=["megno"], early_exit=True, parameters={"a": 1.9}
    ).survival()
    assert "1 saturated orbit has stopped early" in capsys.readouterr().err


def test_a_table_has_a_row_for_each_cell(mixed):
    frame = mixed.to_pandas()
    assert list(frame.columns[:4]) == ["y", "energy", "n", "u"] and len(frame) == 140
    row = frame.iloc[np.ravel_multi_index((3, 1, 4), (7, 4, 5))]
    assert (row["y"], row["energy"], row["n"]) == (0, mixed.axes["energy"][1], 4)
    assert row["lyapunov_history[2, 400]"] == mixed["lyapunov_history"][3, 1, 4, 1, 1]
    assert row["final_state[px]"] == mixed["final_state"][3, 1, 4, 2]
    assert (row["status"], row["verdict"], row["event"]) == ("completed", "regular", "none")
    assert ((frame["event"] == "escape") == (mixed["status"] == 3).ravel()).all()


def test_the_csv_reads_back_with_every_digit(mixed, monkeypatch):
    monkeypatch.setattr(table, "_NUMBERS_AT_ONCE", 500)
    mixed.save("a.h5")
    assert main(["export", "a.h5"]) == main(["export", "a.h5", "-o", "a.csv"]) == 0
    read, frame = pandas.read_csv("a.csv", **EXACTLY), mixed.to_pandas()
    assert list(read.columns) == list(frame.columns)
    for name in frame:
        np.testing.assert_array_equal(read[name].to_numpy(), frame[name].to_numpy(), name)
    assert main(["export", "a.h5", "--field", "2*megno", "--over", "y,n=90", "-o", "b.csv"]) == 0
    read = pandas.read_csv("b.csv", **EXACTLY)
    assert list(read.columns) == ["energy", "percentile 90 of 2*megno"]
    np.testing.assert_array_equal(read.iloc[:, 1], mixed.reduce("2*megno", 90, ["y", "n"]))


def test_ids_stay_text_and_no_other_file_is_replaced(capsys):
    ids = ["007", "=1+1", "@SUM(A1)", 'a "b", c', "-2+3", "α\nβ"]
    grid = {
        "states": {"name": ids, "x": [0.1] * 6, "x_error": [0.01] * 6},
        "id": "name",
        "draws": 2,
    }
    result = run(TENT, grid, t_max=3, indicators=[], output="a.h5")
    assert result.to_pandas()["id"].tolist() == list(np.repeat(ids, 2))
    Path("a.csv").write_text("name,x\n")
    for output in ("a.csv", "a.h5"):
        assert main(["export", "a.h5", "-o", output]) == 2
    assert Path("a.csv").read_text() == "name,x\n" and main(["export", "a.h5", "--force"]) == 0
    with open("a.csv", encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))[::2]
    safe = ["007", "'=1+1", "'@SUM(A1)", 'a "b", c', "'-2+3", "α\nβ"]
    assert [x["id"] for x in rows] == [x["name"] for x in rows] == safe
    assert '"007"' in Path("a.csv").read_text() and "apostrophe" in capsys.readouterr().err
    with pytest.raises(gpumap.InputError, match="holds text"):
        result.evaluate("name")


def test_long_ids_and_the_true_values_of_an_allowed_axis():
    ids = [4295806720000000001, 4295806720000000003]
    grid = {"states": {"source_id": ids, "x": [0.1, 0.2]}, "id": "source_id"}
    run(TENT, grid, t_max=3, indicators=[], output="a.h5")
    assert main(["export", "a.h5"]) == 0 and pandas.read_csv("a.csv")["id"].tolist() == ids
    axes = {"y": {"allowed": 5}, "energy": [0.05, 0.1, 2]}
    grid = {"axes": axes, "fixed": {"x": 0, "py": 0}, "solve": "px"}
    frame = run(HENON_HEILES, grid, t_max=1, indicators=[]).to_pandas()
    assert frame["y"].equals(frame["initial_state[y]"]) and frame["y share"].max() == 1


def test_a_parameter_with_errors_is_the_one_that_was_drawn():
    grid = {"states": {"x": [0.1, 0.2], "a": [2, 3], "a_error": [0.1, 0.1]}, "draws": 5}
    result = run(TENT, grid, t_max=1, indicators=[])
    slopes = result["final_state"][..., 0] / result["initial_state"][..., 0]
    assert np.ptp(slopes[0]) and result.evaluate("a") == pytest.approx(slopes)
    assert result.to_pandas()["a drawn"].to_numpy() == pytest.approx(slopes.ravel())


def test_without_pandas_the_message_says_what_to_install(mixed, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(gpumap.InputError, match="needs pandas"):
        mixed.to_pandas()
    mixed.save("a.h5")
    assert main(["export", "a.h5"]) == 0


def test_every_dataset_has_a_long_name_that_tells_of_logarithms():
    keys = {"indicators": "fli gali2 li diffusion dig", "record_every": 100}
    keys |= {"outputs": {"top": {"max": "p", "history": True}}, "output": "a.h5"}
    result = gpumap.run("standard-map", shape=(2, 2), t_max=200, progress=False, **keys)
    with h5py.File("a.h5") as file:
        names = {x: file[x].attrs["long_name"] for x in (*result.fields, *result.axes)}
    logarithms = {"fli", "fli_history", "diffusion", "dig"}
    assert {x for x, text in names.items() if "log10" in text} == logarithms
    assert names["top"] == "top: the greatest value of p" and names["gali2"] == "GALI2"
    assert result.to_xarray()["dig"].attrs["long_name"] == names["dig"]


@pytest.mark.parametrize(
    "path", sorted((DATA / "released").glob("*/*.h5")), ids=lambda x: f"{x.parent.name}/{x.name}"
)
def test_released_results_are_reduced_and_exported(path):
    result = gpumap.load(path)
    assert main(["export", str(path), "-o", "a.csv"]) == 0
    assert len(pandas.read_csv("a.csv")) == result["status"].size
    axes = list(result.axes)[: result["status"].ndim]
    assert result.reduce("t_end", "max", axes) == result["t_end"][result["status"] != 2].max()
    assert all(x.attrs["long_name"] for x in result.to_xarray().data_vars.values())
