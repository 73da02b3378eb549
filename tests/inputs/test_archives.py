"""Tables as VizieR and the NASA Exoplanet Archive lay them out. The numbers are made up."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.inputs import cells
from tests.inputs.test_stars import GAIA
from tests.inputs.test_sun import CASES, states, warnings_of
from tests.support import run

VIZIER = {
    "ra": ("RA_ICRS", "deg"),
    "dec": ("DE_ICRS", "deg"),
    "parallax": ("Plx", "mas"),
    "pmra": ("pmRA", "mas/yr"),
    "pmdec": ("pmDE", "mas/yr"),
    "radial_velocity": ("RV", "km/s"),
    "parallax_error": ("e_Plx", "mas"),
    "ra_error": ("e_RA_ICRS", "mas"),
    "pmra_error": ("e_pmRA", "mas/yr"),
    "parallax_pmra_corr": ("PlxpmRAcor", " "),
}
WITH_ERRORS = GAIA | {x: np.full(20, 0.05) for x in VIZIER if x not in GAIA}
NASA = """\
# This file has the layout of the NASA Exoplanet Archive
# COLUMN pl_name:        Planet Name
# COLUMN pl_refname:     Planetary Parameter Reference
# COLUMN pl_orbper:      Orbital Period [days]
# COLUMN pl_orbpererr1:  Orbital Period Upper Unc. [days]
# COLUMN pl_bmassj:      Planet Mass or Mass*sin(i) [Jupiter Mass]
# COLUMN pl_orbeccen:    Eccentricity
# COLUMN st_mass:        Stellar Mass [Solar mass]
#
pl_name,pl_refname,pl_orbper,pl_orbpererr1,pl_bmassj,pl_orbeccen,st_mass
A b,<a refstr=A_B href=x target=ref>A &amp; B 2020</a>,365.25,1.5,,0.1,1.0
B b,"<a refstr=C href=y target=ref>C, D 2021</a>",730.5,2,2.0,0.2,0.5
C b,<a refstr=E href=z target=ref>E 2022</a>,36.525,,1.0,0.3,0.9
"""
EXOPLANET = {
    "units": {"length": "au", "time": "yr", "mass": "Msun"},
    "bodies": [{"m": "M"}, {"name": "b", "m": "mass", "P": "P", "e": "e"}],
    "parameters": {"M": 1, "mass": 0, "P": 1, "e": 0},
}
NASA_COLUMNS = {"M": "st_mass", "mass": "pl_bmassj", "P": "pl_orbper", "e": "pl_orbeccen"}


@pytest.mark.parametrize("separator", ["\t", ";", "|"])
def test_viziers_names_are_gaias(separator):
    names, units = zip(*VIZIER.values())
    rows = [names, units, ["-" * 9] * len(names), *zip(*(WITH_ERRORS[x] for x in VIZIER))]
    lines = ["#", "#RESOURCE=yCat_1355", "#Name: I/355", "#Title: Gaia DR3 Part 1. Main source"]
    lines += [f"#Column\t{x}\t(F9.4)\tSome words (ra)\t[ucd=pos.eq]" for x in names]
    lines += ["", *(separator.join(map(str, row)) for row in rows), ""]
    Path("asu.tsv").write_text("\n".join(lines))
    Table({VIZIER[x][0]: y for x, y in WITH_ERRORS.items()}).write("asu.vot", format="votable")
    expected = states({"states": WITH_ERRORS, "draws": 3})
    for name in ("asu.tsv", "asu.vot"):
        assert (states({"file": name, "draws": 3}) == expected).all()
        assert not warnings_of({"file": name})


@pytest.mark.parametrize("is_long", [False, True])
def test_the_exoplanet_archives_table_needs_no_editing(is_long, monkeypatch):
    monkeypatch.setattr(cells, "MAX_WRITTEN_NUMBERS", 5 if is_long else 10**5)
    Path("PS.csv").write_text(NASA)
    grid = {"file": "PS.csv", "columns": NASA_COLUMNS, "id": "pl_name", "draws": 400}
    outputs = {"period": {"initial": "b.P"}, "heavy": {"initial": "b.m/Mjup"}}
    run(EXOPLANET, grid, t_max=0.01, outputs=outputs, output="a.h5")
    result = gpumap.load("a.h5")
    assert "1 of 3 rows are forbidden cells: 1 without mass (row 'A b')" in result.summary()
    assert result["period"][1:, 0] == pytest.approx([2, 0.1])
    assert result["heavy"][1:, 0] == pytest.approx([2, 1])
    assert result["period"][1].std() == pytest.approx(2 / 365.25, rel=0.15)


def test_a_column_that_is_converted_by_hand_is_left_alone():
    Path("PS.csv").write_text(NASA)
    model = EXOPLANET | {"bodies": [{"m": "M"}, {"m": "mass*Mjup", "P": "P", "e": "e"}]}
    grid = resolve({"model": model}, {"file": "PS.csv", "columns": NASA_COLUMNS}, {"t_max": 1}).grid
    assert grid.columns["mass"][1:].tolist() == [2, 1]


def test_a_table_of_parameters_alone():
    result = gpumap.run(CASES / "table-of-parameters.toml", t_max=1, progress=False)
    assert result["axis"].tolist() == [2, 2.2, 2.4] and result["mass"][2] == 3e-3


@pytest.mark.parametrize("cell", ["", "nan", "--", "<0.1", "0.1+-0.02"])
def test_one_unusable_row_never_costs_the_others(cell):
    Path("a.csv").write_text(f"P,e\n1,0.1\n2,{cell}\n3,0.3\n")
    model = gpumap.Model(**EXOPLANET)
    found = states({"file": "a.csv"}, model)
    assert found[[0, 2], 0] == pytest.approx([0.9, 0.7 * 9 ** (1 / 3)], rel=1e-4)
    assert np.isnan(found[1]).all() and "1 without e (row 2)" in warnings_of(
        {"file": "a.csv"}, model
    )


def test_a_star_without_a_state_costs_no_other():
    rows = np.array([[8.0, 0, 0, 0, 220, 0], [np.nan, 0, 0, 0, 220, 0]])
    table = Table(rows, names=["x", "y", "z", "vx", "vy", "vz"])
    table["x"] = MaskedColumn([8.0, 0], mask=[False, True])
    for number, grid in enumerate([rows, table]):
        run({"name": "milky-way"}, grid, t_max=0.01, indicators="none", output=f"{number}.h5")
        assert gpumap.load(f"{number}.h5")["status"].tolist() == [0, 2]


@pytest.mark.parametrize(
    "header", ["# Variables: x p note", "# my initial values: p x note", "#Vars: x, p, note"]
)
def test_a_label_before_a_header_is_no_column(header):
    row = ["1", "2", "3"] if "x p" in header or "x," in header else ["2", "1", "3"]
    Path("a.txt").write_text(f"{header}\n{(', ' if ',' in header else ' ').join(row)}\n")
    assert states({"file": "a.txt"}, "standard-map").tolist() == [[1, 2]]
    assert not warnings_of({"file": "a.txt"}, "standard-map")


def test_a_spreadsheet_keeps_its_padded_ids_and_its_line_numbers():
    import openpyxl

    book = openpyxl.Workbook()
    for row in (["name", "x", "p"], [7, 1, 2], [12, 3, 4]):
        book.active.append(row)
    for cell in book.active["A"]:
        cell.number_format = "000"
    book.save("a.xlsx")
    result = run({"name": "standard-map"}, {"file": "a.xlsx", "id": "name"}, t_max=1)
    assert result["name"].tolist() == ["007", "012"]
    book.active["C3"] = "four"
    book.save("a.xlsx")
    with pytest.raises(InputError, match="line 3: 'four'"):
        states({"file": "a.xlsx"}, "standard-map")
