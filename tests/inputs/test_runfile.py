"""Run files and grids: what they mean, and how bad ones are refused."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.inputs import library
from gpumap.inputs.cells import cell_count
from gpumap.inputs.runfile import read_run
from gpumap.inputs.toml import parse_toml, read_toml
from gpumap.planning.refusals import check_run
from tests.support import one_degree, run, spring

CLEAN = """[model]
hamiltonian = "p^2/2 - μ*cos(θ)"
coordinates = ["θ"]
momenta = ["p"]
parameters = { "μ" = 0.5 }
[grid]
axes = { "θ" = [-1.0, 1, 3], p = [0, 1e-3, 2] }
[run]
t_max = 1e4
saturation = false
"""
PASTED = """[model]  # from the paper, “as is”
hamiltonian = “p²/2 − µ·cos(θ)”
coordinates = ["θ"]
momenta = ['p']
parameters = { µ = .5 }
[grid]
axes = { θ =\u00a0[−1., 1, 3], p = [0, 1.0D−3, 2] }
[run]
t_max = 10⁴
saturation = False
"""


def cells_of(model, grid):
    checked = resolve({"model": model}, grid, {"t_max": 1})
    return checked.grid.cells(np.arange(cell_count(checked.grid)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_pasted_text_means_the_clean_file(encoding):
    clean = read_run(parse_toml(CLEAN))
    pasted = read_run(read_toml(PASTED.replace("\n", "\r\n").encode(encoding)))
    assert (pasted.system, pasted.grid, pasted.settings) == (
        clean.system,
        clean.grid,
        clean.settings,
    )
    assert pasted.system.parameters == {"μ": 0.5}


def test_legacy_code_page():
    assert read_toml("# Hénon\na = 'x² – 1'".encode("cp1252")) == {"a": "x² – 1"}
    with pytest.raises(gpumap.InputError, match=r"line 2: .*UTF-8"):
        read_toml(CLEAN.encode("cp1253"))


@pytest.mark.parametrize("preset", library.preset_names())
def test_resolved_text_repeats_the_run(preset):
    first = resolve(preset, None, {})
    check_run(first)
    assert read_run(parse_toml(first.text)) == first


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_max", "tmax", "run: unknown key 'tmax'; did you mean 't_max'"),
        ("[run]", "[runs]", "did you mean 'run'"),
        ("[run]\n", "", "'t_max' belongs under [run]"),
        ("1e4", "0", "run.t_max: must differ from t_start"),
        ("1e4", "1e4\ntransient = 1e4", "run.transient"),
        ("1e4", "1e4\nscales = { p = 0 }", "run.scales: p"),
        ("1e4", '1e4\noutputs = { megno = { max = "p" } }', "has its own 'megno'"),
        ("1e4", "inf", "run.t_max: expected a finite number"),
        ("1e4", "true", "run.t_max: expected a number"),
        ("1e4", "1e300\ndt = 1", "run.t_max: more than"),
        ("1e4", "1e4\ndt = nan", "run.dt"),
        ("1e4", "1e4\ntolerance = 0", "run.tolerance"),
        ("1e4", "1e4\nthreads = 1.5", "run.threads"),
        ("1e4", "1e4\ndt = 1\nrecord_every = 2.5", "multiple of dt"),
        ("1e4", "1e4\nstep = 0.1", "run.step: only"),
        ("1e4", '1e4\nindicators = ["gali6"]', "no 'gali6' in 2 dimensions"),
        ("1e4", '1e4\nindicators = ["mengo"]', "did you mean 'megno'"),
        ("1e4", '1e4\nintegrator = "dopri"', "did you mean 'dopri8'"),
        ("1e4", "1e4\nintegrator = dopri8", "line 10"),
        ("1e4", "1e4\ndeviations = [[1, 1], [2, 2]]", "linearly independent"),
        ("1e4", "1e4\nssn_range = [1, -1]", "run.ssn_range"),
        ("false", "{ li = 3 }", "run.saturation: unknown key 'li'"),
        ("cos(θ)", "cos(q)", "model.hamiltonian: unknown name 'q'"),
        ("p^2/2", "9^9^9^9", "too large"),
        ('["p"]', '["p", "r"]', "one momentum for each"),
        ('["p"]', '["θ"]', "declared twice"),
        ('["p"]', '["t"]', "fixed meaning"),
        ('["p"]', '["a b"]', "is no name"),
        ('["p"]', str([f"p{i}" for i in range(999)]), "from 1 to 128"),
        ("[grid]", 'escape = "p"\n[grid]', "model.escape: the formula ends where a comparison"),
        ("[grid]", "periods = { p = 0 }\n[grid]", "model.periods: must be above zero"),
        ("[model]", '[model]\nname = "quartic"', "is built in"),
        (", p = [0, 1e-3, 2]", "", "'p' has no value"),
        (", p = [0, 1e-3, 2] }", ' }\nenergy = -9\nsolve = "p"', "every cell is forbidden"),
        (", p = [0, 1e-3, 2] }", ' }\nenergy = 1\nsolve = "v"', "is no variable"),
        ("1, 3], p = [0, 1e-3, 2]", "1, 1e6], p = [0, 1, 1e6]", "more than the limit"),
        ("1e-3, 2]", "1e-3, 0]", "grid.axes.p"),
        ("1e-3, 2]", "1e-3]", "[first, last, count]"),
        ("[run]", "states = [[0, 1]]\n[run]", "remove grid.axes"),
        ("1e4", "1" * 300_000 + "x", "not valid TOML"),
        ("1e4", '"' + '\\"' * 300_000, "not valid TOML"),
        ("1e4", '"""' + '\\"""a' * 100_000, "not valid TOML"),
        ("1e4", "[" * 9999, "not valid TOML"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_input_exits_2_with_one_line(old, new, message, capsys):
    Path("run.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    assert main(["run", "run.toml"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in Path().iterdir()] == ["run.toml"]


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ({"name": "standard-map"}, {"indicators": ["ofli"]}, "ofli needs a flow"),
        ({"name": "standard-map"}, {"t_max": -2}, "cannot run backward"),
        ({"name": "standard-map"}, {"t_max": 2.5}, "whole number"),
        ({"name": "standard"}, {}, "did you mean 'standard-map'"),
        ({"name": "standard-map", "parameters": {"k": 1}}, {}, "did you mean 'K'"),
        (one_degree("p^2*q^2"), {"integrator": "symplectic"}, r"T\(p\) \+ V"),
        (one_degree("p^2 + q*t"), {"integrator": "symplectic"}, "give symplectic a step"),
    ],
)
def test_settings_that_do_not_suit_the_model(model, settings, message):
    with pytest.raises(gpumap.InputError, match=message):
        run(model, [[0, 0]], **{"t_max": 1} | settings)


JUNK = st.recursive(
    st.sampled_from([True, 0, -1, 2, 1e-320, 1e308, 10**400, math.nan, "", "p", "θ", "li", "auto"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["p", "megno"]), inner)
    ),
    max_leaves=4,
)
KEYS = [(table, key) for table, keys in gpumap.inputs.runfile._TABLES.items() for key in keys]


@settings(max_examples=700)
@given(st.sampled_from(KEYS), JUNK)
def test_any_value_is_accepted_or_clearly_refused(place, value):
    document = parse_toml(CLEAN)
    document[place[0]][place[1]] = value
    try:
        checked = read_run(document)
        check_run(checked)
    except gpumap.InputError as error:
        assert "\n" not in str(error)
    else:
        assert read_run(parse_toml(checked.text)).text == checked.text


def test_lattices_of_the_paper():
    quartic = {"axes": {"x": [0, 1.5, 31], "z": [-1.5, 1.5, 61]}, "energy": 0.485, "solve": "py"}
    quartic["fixed"] = {"y": 0, "px": 0, "pz": 0}
    assert np.isfinite(cells_of({"name": "quartic"}, quartic).states).all(axis=0).sum() == 1056
    triaxial = {"axes": {"px": [-4, 4, 41], "py": [-4, 4, 41]}, "energy": -0.5, "solve": "pz"}
    triaxial["fixed"] = {"x": 0, "y": 0, "z": 0}
    assert np.isfinite(cells_of({"name": "triaxial"}, triaxial).states).all(axis=0).sum() == 1041


@pytest.mark.parametrize(
    ("hamiltonian", "direction", "root"),
    [
        ("sqrt(1 + p^2) + q", 1, lambda q: np.sqrt((2 - q) ** 2 - 1)),
        ("(p - 7)^4 + q + 1", -1, lambda q: 7 - (1 - q) ** 0.25),
        ("(p/1e20)^4 + q + 1", 1, lambda q: 1e20 * (1 - q) ** 0.25),
        ("3*p + q", 1, lambda q: (2 - q) / 3),
        ("q + 1 - p^2", 1, lambda q: -np.sqrt(q - 1)),
    ],
)
def test_momentum_from_any_hamiltonian(hamiltonian, direction, root):
    grid = {"axes": {"q": [0, 1.99998, 7]}, "energy": 2, "solve": "p", "direction": direction}
    q, p = cells_of(one_degree(hamiltonian), grid).states
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(p, root(q), rtol=1e-10)


def test_parameters_and_energy_as_axes(backend):
    grid = {"axes": {"k": [1, 4, 3], "energy": [-1, 2, 4], "m": [1, 2, 2]}, "fixed": {"q": 0}}
    result = run(
        spring(), grid | {"solve": "p"}, t_max=2, indicators=["li", "megno"], backend=backend
    )
    k, energy, m = np.meshgrid(*(result.axes[x] for x in grid["axes"]), indexing="ij")
    assert ((result["status"] == 2) == (energy < 0)).all()
    assert (np.isnan(result["li"]) == (energy < 0)).all()
    expected = np.sqrt(2 * energy[:, 1:] / k[:, 1:]) * np.sin(2 * np.sqrt(k / m))[:, 1:]
    assert result["final_state"][:, 1:, :, 0] == pytest.approx(expected, abs=1e-9)


def test_orbit_keeps_a_parameter_that_the_grid_fixes():
    grid = {"axes": {"x": [0, 1, 2]}, "fixed": {"p": 0, "K": 2}}
    source = {"model": {"name": "standard-map"}, "grid": grid}
    found = gpumap.orbit(source, [1, 0], t_max=1, indicators=[])
    assert found["final_state"][1] == pytest.approx(2 * math.sin(1))


def test_tolerance_is_not_ignored_beside_a_files_step():
    assert resolve("henon-heiles", None, {"t_max": 1}).settings.by_key["step"] == 0.5
    assert resolve("henon-heiles", None, {"tolerance": 1e-13}).settings.by_key["step"] is None
