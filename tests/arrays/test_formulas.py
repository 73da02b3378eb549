"""Arrays, sums, matrices and diff, against NumPy."""

import time
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.formula.evaluate import evaluate_arrays
from tests.support import run

RANDOM = np.random.default_rng(0)
X, W, A = RANDOM.normal(size=5), RANDOM.normal(size=5), RANDOM.normal(size=(5, 5))
HOLLOW = A * (1 - np.eye(5))
PLACES = np.arange(5)


def model(formula, **keys):
    parameters = {"w": W, "A": A, "H": HOLLOW, "k": 2}
    return {
        "sizes": {"N": 5},
        "variables": ["x[N]"],
        "flow": [formula],
        "parameters": parameters,
    } | keys


def rates(table, state=X):
    system = gpumap.Model(**table)._system
    inputs = {"state": state, "parameter": np.array([*system.parameters.values()]), "time": [0.5]}
    return evaluate_arrays(system.right_sides, inputs, 1)[:, 0]


def cells(table, grid):
    found = resolve({"model": table}, grid, {"t_max": 1}).grid
    return found.cells(np.arange(np.prod(found.shape)))


@pytest.mark.parametrize(
    ("formula", "keys", "expected"),
    [
        ("x[i+1] - x[i-7]*i", {}, np.roll(X, -1) - np.roll(X, 7) * PLACES),
        ("x[i+1] - x[i-2]", {"ends": {"x": "k*t"}}, np.r_[X[1:], 1] - np.r_[1, 1, X[:3]]),
        ("w[i-1]*x[N-1]/N", {}, np.roll(W, 1) * X[4] / 5),
        ("sum(j, A[i, j]*sin(x[j] - x[i]))", {}, (A * np.sin(X - X[:, None])).sum(axis=1)),
        ("sum(j, A[j, i]*x[j])", {}, A.T @ X),
        ("sum(j, sum(m, A[i, j]*A[j, m]*x[m]))", {}, A @ A @ X),
        ("sum(j, 0, i, x[j])", {}, np.cumsum(X)),
        ("sum(j, i + 1, 2, x[j])", {}, [X[1] + X[2], X[2], 0, 0, 0]),
        ("x[i] - sum(i, x[i])/N", {}, X - X.mean()),
        ("sum(j, H[i, j]/(x[i] - x[j]))", {}, (HOLLOW / (X[:, None] - X + np.eye(5))).sum(axis=1)),
        (
            "sum(j, where(j < i, 1/(x[i] - x[j]), 0))",
            {},
            np.tril(1 / (X[:, None] - X + np.eye(5)), -1).sum(axis=1),
        ),
        ("x[floor(i/2)]*(-1)^i + x[i % 2]", {}, X[PLACES // 2] * (-1.0) ** PLACES + X[PLACES % 2]),
        (
            "gap(i) - gap(i - 1)",
            {"define": {"gap(n)": "x[n+1] - x[n]"}},
            np.roll(X, -1) - 2 * X + np.roll(X, 1),
        ),
        ("own*mean", {"define": {"own": "x[i]^2", "mean": "sum(j, x[j])/N"}}, X**2 * X.mean()),
        (
            "sum(j, row(j)*x[j])",
            {"define": {"row(n)": "sum(j, A[n, j])"}},
            np.full(5, A.sum(axis=1) @ X),
        ),
        (
            "-diff(V, x[i])",
            {"define": {"V": "sum(j, (x[j+1] - x[j])^2/2)"}},
            np.roll(X, -1) - 2 * X + np.roll(X, 1),
        ),
        ("diff(k^3*t^2*x[i], k) + diff(diff(t^3, t), t)", {}, 3 * X + 3),
        ("slope(2*x[i])", {"define": {"slope(u)": "diff(u^3, u)"}}, 12 * X**2),
        ("by_x(x[0]^2)", {"define": {"by_x(u)": "diff(u*x[0], x[0])"}}, np.full(5, 3 * X[0] ** 2)),
        ("diff(where(x[i] > 0, x[i]^2, 0), x[i])", {}, 2 * X.clip(0)),
    ],
)
def test_formulas_are_numpys(formula, keys, expected):
    assert rates(model(formula, **keys)) == pytest.approx(expected, abs=1e-13)


@settings(max_examples=25)
@given(st.integers(1, 9), st.integers(-12, 12), st.integers(-3, 3), st.booleans())
def test_any_index_wraps_or_meets_the_end(size, shift, factor, has_ends):
    state = np.arange(1.0, size + 1)
    places = factor * np.arange(size) + shift
    if not factor:
        return
    table = {"variables": [f"x[{size}]"], "flow": [f"x[{factor}*i + {shift}]"]}
    inside = (places >= 0) & (places < size)
    expected = np.where(inside | (not has_ends), state[places % size], -7)
    assert (rates(table | ({"ends": {"x": -7}} if has_ends else {}), state) == expected).all()


def test_a_users_own_names_win():
    table = {"variables": ["sum", "i"], "flow": ["diff*sum", "i"], "parameters": {"diff": 3}}
    assert rates(table, np.array([2.0, 5])).tolist() == [6, 5]


def test_diff_of_a_field_is_that_of_its_spline():
    x = np.linspace(-4, 4, 161)
    field = {"values": np.sin(x)[:, None] * np.cos(x), "axes": [x, x], "order": 5}
    stream = {"variables": ["x", "y"], "flow": ["-diff(psi, y)", "diff(psi, x)"]}
    exact = stream | {"define": {"psi": "sin(x)*cos(y)"}}
    sampled = stream | {"define": {"psi": "f(x, y)"}, "fields": {"f": field}}
    first, second = (run(x, [[1.0, 0.5]], t_max=3, indicators="ftle") for x in (exact, sampled))
    assert second["final_state"] == pytest.approx(first["final_state"], abs=1e-6)
    assert second["ftle"] == pytest.approx(first["ftle"], abs=1e-4)


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        ("x[5]", {}, r"x\[5\] is out of range: x has 5 components"),
        ("x[-1]", {}, "out of range"),
        ("x[N + 1]", {"ends": {"x": 0}}, r"x\[6\] is out of range"),
        ("x", {}, "x is an array, and needs an index"),
        ("x[i/2]", {}, "whole number, not 0.5"),
        ("x[k]", {}, "an index may use i"),
        ("x[i, 1]", {}, "x takes 1 index"),
        ("x[i", {}, "where ']' should follow"),
        ("y[i]", {}, "'y' is no array"),
        ("w[i]", {"parameters": {"w": [1, 2, 3]}}, "w has 3 components, but i runs over 5"),
        ("w[i + 1]", {"parameters": {"w": [1, 2, 3]}}, r"w\[3\] is out of range"),
        ("sum(j, B[i, j]*x[j])", {"parameters": {"B": np.ones((5, 4))}}, "B has the shape 5 x 4"),
        ("sum(j, B[i, j]*x[j])", {"parameters": {"B": np.ones((6, 5))}}, "i runs over 5"),
        ("1", {"parameters": {"B": [[1, 2], [3]]}}, "B: row 2: expected 2 numbers"),
        ("sum(j, j)", {}, "j indexes no array"),
        ("sum(k, x[k])", {}, "'k' has a meaning already"),
        ("sum(j, 1, x[j])", {}, r"write sum\(j, formula\)"),
        ("sum(j, 1, 1e9, x[j])", {}, "limit of 100,000 terms"),
        ("sum(j, 1, 999, sum(m, 1, 999, x[j]*x[m + i]))", {}, "limit of 100,000 terms"),
        ("diff(x[i], 2*k)", {}, "needs the name of a variable"),
        ("1", {"sizes": {"N": 129}}, "129 components are more than a state's limit of 128"),
        ("1", {"parameters": {"i": 1}}, "i is the index"),
        ("1", {"parameters": {"x": 1}}, "'x' is declared twice"),
        ("1", {"events": {"far": "x[i] > 1"}}, "only in the formula of an array"),
    ],
)
def test_refusals_are_quick_and_name_the_cause(formula, keys, message):
    started = time.process_time()
    with pytest.raises(InputError, match=message):
        gpumap.Model(**model(formula, **keys))
    assert time.process_time() - started < 20  # Writing all the terms out would take hours.


def test_a_chain_without_its_first_bond_is_warned_of():
    table = {"coordinates": ["q[4]"], "momenta": ["p[4]"], "ends": {"q": 0}}
    loose = gpumap.Model(**table, hamiltonian="sum(j, p[j]^2 + (q[j+1] - q[j])^2)")
    whole = gpumap.Model(**table, hamiltonian="sum(j, p[j]^2) + sum(j, -1, 3, (q[j+1] - q[j])^2)")
    assert "beyond the first component of 'q'" in loose._warnings[0] and not whole._warnings


def test_a_component_wins_over_its_array():
    grid = {"axes": {"x[3]": [7, 8, 2], "w[0]": [1, 2, 2]}, "fixed": {"x[1]": 9, "x": "k*i + w[i]"}}
    states, parameters = cells(model("x[i]"), grid)
    assert states[:, -1] == pytest.approx([2, 9, 4 + W[2], 8, 8 + W[4]])
    assert parameters[:5, -1] == pytest.approx([2, *W[1:]])
    table = {"states": {"x[2]": [5.0, 6]}, "fixed": {"x": 1}}
    assert cells(model("x[i]"), table).states.T.tolist() == [[1, 1, 5, 1, 1], [1, 1, 6, 1, 1]]
    with pytest.raises(InputError, match=r"'x\[9\]' is none of x\[0\] to x\[4\]"):
        cells(model("x[i]"), {"axes": {"x[9]": [0, 1, 2]}, "fixed": {"x": 0}})


def test_a_components_period_wins_over_its_arrays():
    result = run(model("1", periods={"x": 4, "x[1]": 3}), [[0] * 5], t_max=5, indicators="none")
    assert result["final_state"][0] == pytest.approx([1, 2, 1, 1, 1])


def test_each_component_draws_anew():
    states = cells(
        model("x[i]"), {"axes": {"n": {"count": 3}}, "fixed": {"x": "uniform(0, 1)"}}
    ).states
    assert len(np.unique(states)) == 15


def test_a_stored_run_is_changed_by_its_arrays_names():
    table = model("w[i] - sum(j, A[i, j]*x[j])")
    grid = {"axes": {"x[3]": [0, 1, 2]}, "fixed": {"x": "0.1*i"}}
    outputs = {"all": {"final": "sum(j, x[j]^2)"}}
    first = run(table, grid, t_max=0.1, output="a.h5", outputs=outputs)
    assert "megno" in first and "gali5" not in first
    assert first["all"] == pytest.approx((first["final_state"] ** 2).sum(axis=1))
    assert first.evaluate("x[2] + sum(j, x[j])") == pytest.approx([0.9, 1.9])
    changes = {"A": sparse.eye(5) * 0, "w": np.ones(5), "w[1]": 2}
    second = gpumap.run("a.h5", fixed={"x": 1}, parameters=changes, output="b.h5", progress=False)
    assert gpumap.load("b.h5")["final_state"][1] == pytest.approx([1.1, 1.2, 1.1, 1.1, 1.1])
    second.plot("megno", path="a.png")


MATRIX = np.array([[0, 1.5, -2], [3, 0, 0.25], [1, 2, 0]])
NAMED = pandas.DataFrame(MATRIX, index=list("abc"), columns=list("abc"))


@pytest.mark.parametrize(
    "write",
    [
        lambda x: np.savetxt(x, MATRIX, header="the links"),
        lambda x: np.savetxt(x, MATRIX, delimiter=","),
        lambda x: NAMED.to_csv(x),
        lambda x: NAMED.to_csv(x, index=False, encoding="utf-8-sig", lineterminator="\r\n"),
        lambda x: NAMED.to_csv(x, sep=";", decimal=",", index_label="node"),
        lambda x: NAMED.to_csv(x, sep=";", decimal=",", header=False, index=False),
        lambda x: NAMED.to_csv(x, sep="\t", header=False, encoding="utf-16"),
        lambda x: pandas.DataFrame(MATRIX).to_csv(x),
        lambda x: pandas.DataFrame(MATRIX).to_csv(x, index=False),
        lambda x: NAMED.to_excel(x, engine="openpyxl"),
        lambda x: np.save(x.open("wb"), MATRIX),
    ],
)
def test_a_matrix_is_read_as_it_was_saved(write):
    Path("in").mkdir()
    write(Path("in/A.xlsx"))
    Path("in/a.toml").write_text(
        '[model]\nvariables = ["x[3]"]\nmap = ["sum(j, A[i, j]*x[j])"]\n'
        'parameters = { A = { file = "A.xlsx" } }\n[grid]\nstates = [[1, 2, 3]]\n[run]\nt_max = 1'
    )
    assert resolve("in/a.toml", None, {}).system.document["parameters"]["A"] == MATRIX.tolist()


@pytest.mark.parametrize(
    "text", ["1\n2.5\n3\n", "1,2.5,3\n", "w\n1\n2.5\n3\n", "1\n2,5\n3\n", "a;1\nb;2,5\nc;3"]
)
def test_one_row_or_one_column_is_a_list(text):
    Path("w.csv").write_text(text)
    table = {"variables": ["x[3]"], "flow": ["w[i]"], "parameters": {"w": {"file": "w.csv"}}}
    assert rates(table, np.zeros(3)).tolist() == [1, 2.5, 3]


def test_a_gap_in_a_matrix_is_refused_with_its_line():
    Path("A.csv").write_text("0,1,1\n1,,1\n1,1,0\n")
    with pytest.raises(InputError, match=r"A\.csv: line 2: a value is missing"):
        gpumap.Model(**model("1", parameters={"A": {"file": "A.csv"}}))
