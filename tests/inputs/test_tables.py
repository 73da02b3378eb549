"""Tables of states, as people and programs write them."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import gpumap
from gpumap.inputs.tables import files, text
from gpumap.inputs.tables.cells import lines_of
from gpumap.inputs.tables.request import ID, Request
from tests.support import assert_identical

NAMES = ["x", "θ", "p"]
STATES = [[0.5, -1.25, 0.001], [0, 2, -30]]
ROWS = "0.5,-1.25,0.001\n0,2,-30\n"


def parse_table(data, names):
    return np.stack(list(text.parse_table(data, Request(names)).columns.values()), axis=1)


def read_table(path, names):
    return np.stack(list(files.read_table(path, Request(names)).columns.values()), axis=1)


VARIANTS = {
    "no header": ROWS,
    "header": "x,θ,p\n" + ROWS,
    "numpy": "# x θ p\n5.0e-01 -1.25e+00 1.0e-03\n0.0e+00 2.0e+00 -3.0e+01\n",
    "fortran": "   0.5D+00  -1.25d0   1.0D-3\n   0.   2.0   -.3D+02\n",
    "fortran without the letter": "0.5 -1.25 0.1-002\n0 2 -0.3+002",
    "tabs": "x\tθ\tp\n" + ROWS.replace(",", "\t"),
    "tabs with decimal commas": "0,5\t-1,25\t0,001\n0\t2\t-30",
    "spaces with decimal commas": "0,5 -1,25 0,001\n0 2 -30",
    "semicolons": "sep=;\nx;θ;p\n0,5;-1,25;0,001\n0;2;-30\n",
    "comma and space": ROWS.replace(",", ", "),
    "quoted": '"x","θ","p"\n"0,5","-1,25","0,001"\n"0","2","-30"\n',
    "other order and case": "P,X,Θ\n0.001,0.5,-1.25\n-30,0,2\n",
    "header behind a hash": "# my orbits\n#p, x, θ\n# in cgs\n0.001,0.5,-1.25\n-30,0,2\n",
    "title": "Orbits of run 3,,\n,,\nx,θ,p\n" + ROWS + ",,\n\n",
    "title without header": "My orbits\n\n" + ROWS,
    "comments": "! first\n0.5 -1.25 0.001 # a\n\n# second\n0 2 -30\n",
    "other columns": ",name,p,θ,x\n0,a,0.001,-1.25,0.5\n1,b,-30,2,0\n",
    "units": "p [m/s], x (m), θ\n0.001,0.5,-1.25\n-30,0,2\n",
    "pasted minus": ROWS.replace("-", "−"),
    "bare units": "x,θ,p\nkpc,rad,km/s\n" + ROWS,
    "spaced units": "x θ p\n[kpc] [rad] [km / s]\n--- --- ---\n" + ROWS.replace(",", " "),
    "units in the header": "# p [km / s]  x [kpc]  θ\n0.001 0.5 -1.25\n-30 0 2",
    "numbered": "# (1) p (2) x (3) θ\n0.001 0.5 -1.25\n-30 0 2",
    "prose": "# x, θ and p are in the units of the paper\n# p x θ\n0.001 0.5 -1.25\n-30 0 2",
    "prose without header": "# Orbits of mine\n# x = 0.5 first\n" + ROWS,
    "vizier": "#RESOURCE=1\n#Column\tx\t(F5.2)\n\nName\tx\tθ\tp\n \tkpc\tdeg\tkm/s\n"
    "----\t--\t--\t--\nNGC 104\t0.5\t-1.25\t0.001\n47 Tuc\t0\t2\t-30\n",
    "markdown": "| x | θ | p |\n|---|---|---|\n| 0.5 | -1.25 | 0.001 |\n| 0 | 2 | -30 |",
    "quoted names": 'name x θ p\n"NGC 104" 0.5 -1.25 0.001\n"M, 4" 0 2 -30',
    "empty last column": "x,θ,p,note\n0.5,-1.25,0.001,\n0,2,-30,star #2; odd\n",
    "commented-out row": "n,x,θ,p\n1,0.5,-1.25,0.001\n#2,9,9,9\n3,0,2,-30\n",
    "total": "n,x,θ,p\na,0.5,-1.25,0.001\nb,0,2,-30\nTotal:,0.5,0.75,-29.999\n",
    "trailing separator": ROWS.replace("\n", ",\n"),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\r"),
        ("utf-32", "\n"),
    ],
)
def test_variants_read_as_the_clean_file(name, encoding, newline):
    data = VARIANTS[name].replace("\n", newline).encode(encoding)
    assert parse_table(data, NAMES).tolist() == STATES


def test_legacy_code_pages():
    assert parse_table(VARIANTS["other order and case"].encode("cp1253"), NAMES).tolist() == STATES
    assert parse_table(("Hénon–Heiles\n" + ROWS).encode("cp1252"), NAMES).tolist() == STATES
    assert parse_table(b"\x960.5 1 2", NAMES).tolist() == [[-0.5, 1, 2]]
    assert parse_table("x;µ\n1;2".encode("cp1252"), ["μ", "x"]).tolist() == [[2, 1]]


def test_names_that_differ_by_case_only():
    assert parse_table(b"R r\n1 2", ["r", "R"]).tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("", "no row of numbers"),
        ("1,2,3\n4,5\n", "line 2: expected 3 values, found 2"),
        ("0,5,1,5,2,5\n", "line 1: .*decimal commas need ;"),
        ("1,2,3\n4,,6\n", "line 2: a value is missing"),
        ("1,2,3\n4,nan,6\n", "line 2: 'nan' is not a finite"),
        ("1 2 3\n4 ****** 6\n", "line 2: .* is not a finite"),
        ("1,O.5,3\n4,5,6\n", "line 1: 'O.5' is not a number"),
        ("1;1.234,5;3\n", "line 1: '1.234,5' is not a number"),
        ("1;2.5;3\n4;5,5;6\n", "line 2: the comma"),
        ("1\t1,234\t3\n", "line 1: .*decimals or thousands"),
        ("x,theta,p\n1,2,3\n", "line 1: the header has no column 'θ'"),
        ("# p x phi\n1 2 3\n", "line 1: the header has no column 'θ'"),
        ("a,b,c\n1,2,3\n", "line 1: the header has no column"),
        ("x,θ,p,x\n1,2,3,4\n", "line 1: the header names 'x' twice"),
        ("x,θ,p\n1,a,b\n1,2,3\n", "line 2"),
        ("x,θ,p\nn/a,n/a,n/a\n1,2,3\n", "line 2"),
        ("x,θ,p\n#DIV/0!,2,3\n1,2,3\n", "line 2: '#DIV/0!' is not a number"),
        ("1,2,3\n#N/A,#N/A,#N/A\n", "line 2: '#N/A' is not a number"),
        ("#N/A,#N/A,#N/A\n1,2,3\n", "line 1"),
        ("1\t2\t3\n4\t#WERT!\t6\n", "line 2: '#WERT!' is not a number"),
        ("# column 1: p\n# column 2: x\n# column 3: θ\n1 2 3\n", "line 1: .*grid.columns"),
        ("# these are p, then x and θ\n1 2 3\n", "line 1: .*grid.columns"),
        ("x θ p\n1 4 5 6\n2 7 8 9\n", "line 2: expected 3 values, found 4"),
        ("# x θ p\n1 2 3\n# p x θ\n3 1 2\n", "line 3: a second header"),
        ("0,1,2\n1.5,2.5,3.5\n", "line 1: this may be a header that numbers"),
        ("1,2,3\ntotal,2,3\n", "line 2: 'total' is not a number"),
    ],
)
def test_ambiguity_names_line_and_cause(table, message):
    with pytest.raises(gpumap.InputError, match=message):
        parse_table(table.encode(), NAMES)


@pytest.mark.parametrize(
    ("table", "rows", "warning"),
    [
        ("# position angle momentum\n1 2 3\n", 1, "line 1 is NOT taken as a header"),
        ("n,x,θ,p,m\n1,2,3,4\n", 1, "from line 2, have fewer cells"),
        ("1,2,3\n2,2,2\n3,5,7\n6,9,12\n", 4, "line 4 is read as an orbit, but is the sum"),
        (VARIANTS["total"], 2, "line 4 sums up the others, and is left out"),
        (VARIANTS["total"].replace("-29", "29"), 3, "line 4, 'Total:', is read as an orbit"),
        (VARIANTS["commented-out row"], 2, "from line 3, are commented out"),
        ("n,x,θ,p\na,1,2,3\n#b,4,5,6\n", 1, "from line 3, are commented out"),
        ('x,θ,p,note\n1,2,3,"\n4,5,6,"\n', 1, "from line 3, lie within a quoted cell"),
    ],
)
def test_a_doubtful_reading_is_warned_of(table, rows, warning):
    found = text.parse_table(table.encode(), Request(NAMES))
    assert len(found.columns["x"]) == rows and warning in found.warnings[0]


CELLS = st.text(" ab1#!%'\",;|\t\n–é\u212b", min_size=1, max_size=8).map(
    lambda x: f"a{x}z"[x < "a" :]
)


@settings(max_examples=400)
@example([("\nz", " #z")], ["x", "p", "note", "id"], ",", csv.QUOTE_MINIMAL)
@given(
    st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=4),
    st.permutations(["id", "x", "p", "note"]),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
)
def test_what_the_csv_module_writes_comes_back(cells, names, separator, quoting):
    """But for a row that looks commented out, which is warned of, and spaces around a cell."""
    # A row that starts like a comment cannot go on over several lines; the manual says so.
    starts = [{"id": a, "note": b}.get(names[0], "x").lstrip(' \t"') for a, b in cells]
    assume(not any(x[0] in "#!%" and "\n" in a + b for x, (a, b) in zip(starts, cells)))
    stream = io.StringIO()
    writer = csv.DictWriter(stream, names, delimiter=separator, quoting=quoting)
    writer.writeheader()
    writer.writerow({"id": "first", "x": -1.5, "p": 2.5, "note": "plain"})
    writer.writerows(
        {"id": a, "x": i + 0.5, "p": -0.25, "note": b} for i, (a, b) in enumerate(cells)
    )
    found = text.parse_table(stream.getvalue().encode(), Request(["x", "p", ID], (), {ID: "id"}))
    if not any("commented out" in warning for warning in found.warnings):
        assert found.columns[ID].tolist() == ["first", *(a.strip() for a, _ in cells)]
        assert found.columns["x"].tolist() == [-1.5, *(i + 0.5 for i in range(len(cells)))]


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@given(
    st.lists(st.tuples(FINITE, FINITE, FINITE), min_size=1, max_size=4), st.sampled_from(" \t,;")
)
def test_what_numpy_writes_comes_back(rows, separator):
    stream = io.BytesIO()
    np.savetxt(stream, rows, delimiter=separator, header=separator.join("abc"))
    assert parse_table(stream.getvalue(), "abc").tolist() == list(map(list, rows))


@settings(max_examples=1500)
@given(st.text('01.,;eD-+ \t\n\r"#xpθ(', max_size=40).map(str.encode) | st.binary(max_size=40))
def test_any_bytes_are_a_table_or_a_clear_error(data):
    try:
        states = parse_table(data, NAMES)
    except gpumap.InputError as error:
        assert "\n" not in str(error)
    else:
        assert states.shape[1] == 3 and np.isfinite(states).all()


def test_npy():
    for array in (np.array(STATES), np.asfortranarray(STATES), np.array(STATES, ">f8")):
        np.save("states.npy", array)
        assert read_table(Path("states.npy"), NAMES).tolist() == STATES
    for array, message in [
        (np.zeros((3, 2)), "shape"),
        (np.array([[0, 1, np.inf]]), "row 1"),
        (np.array([{}, {}]), "plain numbers"),
        (np.zeros((2, 3), complex), "real numbers"),
    ]:
        np.save("states.npy", array)
        with pytest.raises(gpumap.InputError, match=message):
            read_table(Path("states.npy"), NAMES)


def test_long_table_is_found_beside_the_run_file_and_not_needed_later(monkeypatch):
    monkeypatch.setattr("gpumap.inputs.cells.MAX_WRITTEN_NUMBERS", 100)
    Path("sub").mkdir()
    states = np.random.default_rng(0).uniform(0, 6, (60, 2))
    np.save("sub/states.npy", states)
    Path("sub/run.toml").write_text('[model]\nname = "standard-map"\n[grid]\nfile = "states.npy"')
    settings = {"backend": "cpu", "progress": False}
    gpumap.run("sub/run.toml", t_max=2, output="out.h5", keep_state=True, **settings)
    Path("again.toml").write_text(gpumap.load("out.h5").attrs["run"])
    straight = gpumap.run("again.toml", t_max=5, **settings)
    np.save("sub/states.npy", states + 1)
    with pytest.raises(gpumap.InputError, match="has changed"):
        gpumap.run("again.toml")
    assert_identical(gpumap.extend("out.h5", 5, progress=False), straight)
    assert (straight["initial_state"] == states).all()


def test_reading_a_long_table_shows_progress(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, count: shown.append((bar.total, count)))
    assert len(list(lines_of("1 2\n" * 25_000))) == 25_000
    assert shown[0] == (25_001, 10_000) and len(shown) == 3
