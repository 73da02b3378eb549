"""Tables as other programs save them and as Python holds them, and what a run takes from them."""

import gzip
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
import xarray
from astropy.table import MaskedColumn, QTable, Table
from astropy.units import kpc

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from tests.support import DATA, HENON_HEILES, assert_identical, run

STATES = [[0, 0.1, 0.4125, 0.05], [0.01, -0.25, 0.3, 0.125], [-0.02, 0.3, 0.25, -0.1]]
IDS = [4295806720123456789, 2, 3]
COLUMNS = {"source_id": IDS} | {
    x: np.array(STATES)[:, i] for x, i in (("py", 3), ("x", 0), ("px", 2), ("y", 1))
}
TABLES = DATA / "cases" / "tables"


def states_of(**grid):
    checked = resolve({"model": HENON_HEILES}, grid, {"t_max": 1}).grid
    return checked.cells(np.arange(checked.shape[0])).states.T.tolist()


@pytest.mark.parametrize(
    "name",
    [
        "spacecol.ecsv",
        "ipac.tbl",
        "mrt.txt",
        "gaia_flags.csv",
        "units_bare.csv",
        "R.txt",
        "hash_id.csv",
        "longcomment.dat",
        "numbered.dat",
    ],
)
def test_read_right(name):
    assert states_of(file=TABLES / name) == STATES


def test_refused_with_the_line_and_read_with_columns():
    for name, line in (
        ("twoword.dat", 2),
        ("blankcell.dat", 3),
        ("x0.dat", 1),
        ("pd_nonames.csv", 1),
    ):
        with pytest.raises(gpumap.InputError, match=f"line {line}: "):
            states_of(file=TABLES / name)
    names = ("x", "y", "px", "py")
    for name, columns in [
        ("x0.dat", [f"{x}0" for x in names]),
        ("x0.dat", [1, 3, 2, 4]),
        ("twoword.dat", [2, 3, 4, 5]),
        ("pd_nonames.csv", "0123"),
    ]:
        assert states_of(file=TABLES / name, columns=dict(zip(names, columns))) == STATES
    assert states_of(file=TABLES / "total_row.csv") == [*STATES, [0.5, 0.001, 1234.5, 0.2]]


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_group("stars").update(COLUMNS)


WRITERS = {
    **{f"t.{x}": Table(COLUMNS).write for x in ("fits", "ecsv", "csv")},
    "t.vot": lambda path: Table(COLUMNS).write(path, format="votable"),
    "t.tbl": lambda path: Table(COLUMNS).write(path, format="ascii.ipac"),
    "t.mrt": lambda path: Table(COLUMNS).write(path, format="ascii.mrt"),
    "t.txt": lambda path: Table(COLUMNS).write(path, format="ascii.fixed_width_two_line"),
    "t.hdf5": lambda path: Table(COLUMNS).write(path, path="data"),
    "columns.h5": _hdf5,
    "t.npz": lambda path: np.savez(path, **COLUMNS),
    "t.npy": lambda path: np.save(path, Table(COLUMNS).as_array()),
    "t.xlsx": pandas.DataFrame(COLUMNS).astype({"source_id": str}).to_excel,
    "pandas.csv": pandas.DataFrame(COLUMNS).to_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_formats_whole_packed_and_cut_short(name):
    WRITERS[name](name)
    data = Path(name).read_bytes()
    Path("packed.gz").write_bytes(gzip.compress(data))
    for file in (name, "packed.gz"):
        assert states_of(file=file) == STATES
        grid = resolve(
            {"model": HENON_HEILES}, {"file": file, "id": "source_id"}, {"t_max": 1}
        ).grid
        assert list(map(int, grid.stored_columns["source_id"])) == IDS
    Path(name).write_bytes(data[:20])
    with pytest.raises(gpumap.InputError):
        states_of(file=name)


def test_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "astropy.table", None)
    with pytest.raises(gpumap.InputError, match=r"needs astropy: .*\[tables\]"):
        states_of(file=TABLES / "ipac.tbl")


def test_objects():
    frame = pandas.DataFrame(COLUMNS)
    with_units = QTable(COLUMNS, units={"x": "kpc"})
    for table in (
        frame,
        frame.to_records(),
        Table(COLUMNS),
        with_units,
        COLUMNS,
        pandas.DataFrame(STATES),
    ):
        assert states_of(states=table) == STATES
    assert gpumap.run("henon-heiles", grid=frame, t_max=1)["initial_state"].tolist() == STATES
    masked = Table(COLUMNS)
    masked["x"] = MaskedColumn(masked["x"], mask=[0, 1, 0])
    masked.write("masked.fits")
    for grid in (
        {"states": masked},
        {"file": "masked.fits"},
        {"states": frame.assign(x=[0, None, 1])},
        {"states": np.ma.masked_equal(STATES, 0.01)},
    ):
        with pytest.raises(gpumap.InputError, match=r"row 2.* masked"):
            states_of(**grid)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("ids", [IDS, ["α Cen", "007", "#3"]])
def test_parameters_formulas_and_ids_from_columns(long, ids, monkeypatch, capsys, backend):
    monkeypatch.setattr("gpumap.inputs.cells.MAX_WRITTEN_NUMBERS", 1 if long else 999)
    pandas.DataFrame({"name": ids, "K": [0, 1, 2], "deg": [90, 30, 0], "mom": 0.5}).to_csv(
        "t.csv", index=False
    )
    grid = {"file": "t.csv", "id": "name", "columns": {"p": "mom"}, "fixed": {"x": "deg*pi/180"}}
    source = {"model": {"name": "standard-map"}, "grid": grid}
    result = gpumap.run(source, t_max=1, output="out.h5", keep_state=True, backend=backend)
    assert "p from 'mom', id from 'name', K from 'K', deg from 'deg'" in capsys.readouterr().err
    assert result["final_state"][:, 1] == pytest.approx([0.5, 1, 0.5])
    Path("again.toml").write_text(result.attrs["run"], encoding="utf-8")
    straight = gpumap.run("again.toml", t_max=3, progress=False)
    Path("t.csv").unlink()
    extended = gpumap.extend(result, 3, progress=False)
    assert_identical(extended, straight)
    assert list(extended["name"]) == list(extended["id"]) == ids and list(extended["K"]) == [
        0,
        1,
        2,
    ]
    with xarray.open_datatree("out.h5", engine="h5netcdf") as tree:
        assert list(tree["name"].values) == ids
    assert main(["run", "out.h5", "-o", "copy.h5"]) == 0
    assert_identical(gpumap.load("copy.h5"), straight)


def test_long_list_from_memory_names_a_file_that_holds_it(monkeypatch):
    monkeypatch.setattr("gpumap.inputs.cells.MAX_WRITTEN_NUMBERS", 1)
    result = run(HENON_HEILES, np.array(STATES), t_max=1, output="out.h5")
    Path("again.toml").write_text(result.attrs["run"])
    assert_identical(gpumap.run("again.toml", progress=False), result)
    unsaved = run(HENON_HEILES, np.array(STATES), t_max=1)
    assert_identical(gpumap.run(unsaved, progress=False), result)
    Path("again.toml").write_text(unsaved.attrs["run"])
    with pytest.raises(gpumap.InputError, match="give the result itself"):
        gpumap.run("again.toml")


def read(text, encoding="utf-8", **keys):
    Path("t.csv").write_bytes(text.replace("|", "\n").encode(encoding))
    return gpumap.run("standard-map", grid={"file": "t.csv", **keys}, t_max=1, progress=False)


def test_warnings_outlast_a_silent_run_its_file_and_its_extension(capsys):
    Path("t.csv").write_text("x,p,k\n0.5,1,2\n")
    settings = {"grid": {"file": "t.csv"}, "t_max": 1, "progress": False}
    gpumap.run("standard-map", output="a.h5", keep_state=True, **settings)
    assert capsys.readouterr().err.startswith("gpumap: warning: the table: the column 'k' is NOT")
    Path("t.csv").unlink()
    assert (
        main(["extend", "a.h5", "--t-max", "2", "-q", "--no-plot"]) == main(["info", "a.h5"]) == 0
    )
    assert capsys.readouterr().out.count("'k' is NOT taken for K") == 2
    assert "'k' is NOT taken" in gpumap.run("a.h5", progress=False).attrs["warnings"]


def test_a_line_end_within_quotes():
    states = [[1, 2], [2, 3]]
    assert read('x,p,note|1,2,"was|1.5,2.5,before"|2,3,plain')["initial_state"].tolist() == states
    frame = pandas.DataFrame({"note": ["was\n1.5;2.5;before", "plain"], "x": [1, 2], "p": [2, 3]})
    frame.to_excel("t.xlsx", index=False)
    result = gpumap.run("standard-map", grid={"file": "t.xlsx", "id": "note"}, t_max=1)
    assert result["initial_state"].tolist() == states and list(result["id"]) == list(frame["note"])


@pytest.mark.parametrize("layout", ["x,p,name|1,{0},{1}", "name;x;p|{1};1;{0}"])
@pytest.mark.parametrize(
    "ids",
    [["run #1", "run #2"], ["A", "A'", "A''"], ["NGC 1–2"], ["b", "min", "max"], ["!a", "%b"]],
)
def test_ids_come_back_as_typed(layout, ids):
    header, row = layout.split("|")
    result = read("|".join([header, *(row.format(*x) for x in enumerate(ids))]), id="name")
    assert list(result["name"]) == ids and result["initial_state"][:, 1].tolist() == [
        *range(len(ids))
    ]


def test_what_excel_gaia_and_pandas_write(capsys):
    assert list(read("name,x,p|Hénon,0.5,1", "cp1252", id="name")["id"]) == ["Hénon"]
    assert "'Hénon' are a guess" in capsys.readouterr().err
    Table(COLUMNS | {"flux": [1.5, 7.25, 2]}).write("t.ecsv")
    Path("t.ecsv").write_text(Path("t.ecsv").read_text().replace("7.25", "null"))
    pandas.DataFrame({"flux": [1, None, 2]} | COLUMNS).to_csv("t.txt", sep=" ")
    assert states_of(file="t.ecsv") == states_of(file="t.txt") == STATES


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_masks_and_units_do_not_vanish():
    masked = Table(COLUMNS)
    masked["x"] = MaskedColumn(masked["x"], mask=[0, 1, 0])
    for keeps_meta in (False, True):
        masked.write("masked.h5", path="stars", serialize_meta=keeps_meta, overwrite=True)
        with pytest.raises(gpumap.InputError, match=r"row 2.* masked"):
            states_of(file="masked.h5")
    QTable(COLUMNS, units={"px": "km / s"}).write("units.h5", path="stars", serialize_meta=True)
    for grid, units in [
        ({"file": "units.h5"}, "px in km / s"),
        ({"states": STATES * kpc}, "in kpc"),
    ]:
        (warning,) = resolve({"model": HENON_HEILES}, grid, {"t_max": 1}).warnings
        assert "NOT converted" in warning and units in warning


@pytest.mark.parametrize(
    ("table", "states"),
    [
        ("# run 3|1 0.5|2 0.25", [[1, 0.5], [2, 0.25]]),
        ("-1 -1|1 1|-1 1|1 -1|0 0", [[-1, -1], [1, 1], [-1, 1], [1, -1], [0, 0]]),
        ("0 1|0.5 1.5", [[0, 1], [0.5, 1.5]]),
        ("1 2|1.5 2.5", [[1, 2], [1.5, 2.5]]),
        ("x,p,note|1,1,a|2,1", [[1, 1], [2, 1]]),
        ("x,p,K|1,0.5,giant", [[1, 0.5]]),
    ],
)
def test_tables_that_the_first_release_read(table, states):
    result = read(table)
    assert result["initial_state"].tolist() == states and "warning: the table" in result.summary()
    assert "K" not in result


def test_an_array_of_three_is_first_last_and_count():
    result = run(
        {"name": "standard-map"}, {"axes": {"x": np.array([-1, 1, 3])}, "fixed": {"p": 0}}, t_max=1
    )
    assert result.axes["x"].tolist() == [-1, 0, 1] and "grid.axes.x: an array" in result.summary()
