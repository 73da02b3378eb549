"""Axes of repeats, random starts, and outputs that use the grid's own names."""

import pickle
import tomllib

import numpy as np
import pytest
from scipy import stats

import gpumap
from gpumap.cli.main import main
from gpumap.explorer import views
from gpumap.inputs.runfile import read_run
from gpumap.jobs.job import Job
from tests.support import HENON_HEILES, assert_identical, run, seeds, spring

DRIFT = {"map": ["x + a", "y"], "variables": ["x", "y"], "parameters": {"a": 1}}
RANDOM = {"x": "uniform(-1, 3)", "y": "normal(5, 2)"}
BARE = {"t_max": 1, "indicators": []}


def grid_of(model=DRIFT, **grid):
    return read_run({"model": model, "grid": grid, "run": BARE}).grid


def starts(grid):
    return grid.cells(np.arange(np.prod(grid.shape))).states.reshape(-1, *grid.shape)


@pytest.mark.parametrize("seed", seeds(3, 30))
def test_draws_follow_their_distributions_and_are_independent(seed):
    grid = grid_of(axes={"a": [1, 2, 100], "n": {"count": 100}}, fixed=RANDOM, seed=seed)
    x, y = starts(grid)
    assert stats.kstest(x.ravel(), stats.uniform(-1, 4).cdf).pvalue > 1e-4
    assert stats.kstest(y.ravel(), stats.norm(5, 2).cdf).pvalue > 1e-4
    other, _ = starts(grid_of(axes=grid.document["axes"], fixed=RANDOM, seed=seed + 1))
    pairs = [(x, y), (x, other), (x[1:], x[:-1]), (x[:, 1:], x[:, :-1]), (np.triu(x), np.triu(x.T))]
    for first, second in pairs:
        is_drawn = (first != 0) & (first != second)
        assert abs(np.corrcoef(first[is_drawn], second[is_drawn])[0, 1]) < 0.06
    assert len(np.unique(np.r_[x, other])) == 20_000


def test_each_call_draws_anew_and_a_name_keeps_its_draw():
    fixed = {"x": "uniform(0, 1) - uniform(0, 1)", "u": "uniform(0, 1)", "y": "u*u - u^2"}
    x, y = starts(grid_of(axes={"n": {"count": 20_000}}, fixed=fixed))
    assert x.var() == pytest.approx(1 / 6, rel=0.03) and not y.any()


def test_a_draw_depends_only_on_the_seed_and_the_place():
    small = grid_of(axes={"a": [1, 2, 3], "n": {"count": 5}}, fixed=RANDOM, seed=7)
    turned = dict(reversed(RANDOM.items()))
    large = grid_of(axes={"a": [5, 9, 4], "n": {"count": 9}}, fixed=turned, seed=7)
    np.testing.assert_array_equal(starts(small), starts(large)[:, :3, :5])
    some = np.array([14, 3, 3, 8])
    np.testing.assert_array_equal(small.cells(some).states, starts(small).reshape(2, -1)[:, some])


def test_threads_back_ends_files_and_extensions_give_the_same_cells(backend):
    grid = {"axes": {"a": [1, 2, 3], "n": {"count": 700}}, "fixed": RANDOM, "seed": 5}
    first = run(DRIFT, grid, t_max=2, indicators=[], threads=1)
    run(DRIFT, grid, **BARE, backend=backend, threads=2, output="a.h5", keep_state=True)
    assert_identical(gpumap.extend("a.h5", t_max=2, progress=False), first)
    assert_identical(gpumap.run(tomllib.loads(first.attrs["run"]), progress=False), first)
    assert first.axes["n"].tolist() == list(range(700))


def test_an_orbit_is_the_cell_that_was_asked_for():
    axes = {"y": {"allowed": 5}, "energy": [0.05, 0.1, 3], "n": {"count": 4}}
    grid = {"axes": axes, "fixed": {"x": 0, "py": "normal(0, 0.01)"}, "solve": "px", "seed": 3}
    result = run(HENON_HEILES, grid, **BARE)
    start = result["initial_state"][3, 2, 1]
    at = {"y": start[1], "energy": 0.1, "n": 1}
    assert gpumap.orbit(result, at=at)["initial_state"] == pytest.approx(start, abs=1e-9)
    with pytest.raises(gpumap.InputError, match="n must be a whole number from 0 to 3"):
        gpumap.orbit(result, at={"n": 4})


def test_the_explorer_zooms_into_an_ensemble():
    axes = {"n": {"count": 3}, "a": [1, 2, 4], "x": [0, 1, 4]}
    whole = run(DRIFT, {"axes": axes, "fixed": {"y": RANDOM["y"]}}, **BARE)._store.run
    view = views.zoomed(whole, {"a": (1, 1.5), "x": (0, 0.5)})
    assert views.shown_axes(whole) == ["a", "x"]
    assert read_run(tomllib.loads(view.text)).grid.shape == (1, 4, 4)


def test_a_tables_rows_can_be_repeated_with_draws():
    x, y = starts(grid_of(states={"x": [1, 2]}, fixed={"y": "x + uniform(0, 0.5)"}, draws=50))
    assert len(np.unique(y)) == 100 and (y - x > 0).all() and (y - x < 0.5).all()


def test_the_users_own_names_win():
    model = DRIFT | {"define": {"uniform(u, v)": "u + v"}}
    grid = grid_of(model, axes={"normal": [0, 1, 2]}, fixed={"x": "uniform(1, 2)", "y": "normal"})
    assert starts(grid).tolist() == [[3, 3], [0, 1]]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"axes": {"x": {"count": 5}}, "fixed": {"y": 0}}, "under a new name"),
        ({"axes": {"n": {"count": 0}}, "fixed": RANDOM}, "count: expected a whole number"),
        ({"axes": {"n": {"count": 2}}, "fixed": RANDOM, "seed": 0.5}, "grid.seed"),
        ({"axes": {"x": [0, 1, 2]}, "fixed": {"y": "normal(0, -1)"}}, "not negative"),
        ({"axes": {"x": [0, 1, 2]}, "fixed": {"y": "uniform(1)"}}, "takes 2 argument"),
    ],
)
def test_bad_ensembles(grid, message):
    with pytest.raises(gpumap.InputError, match=message):
        grid_of(**grid)


def test_a_random_energy_has_no_allowed_region():
    grid = {"axes": {"y": {"allowed": 5}}, "fixed": {"x": 0, "py": 0}, "solve": "px"}
    with pytest.raises(gpumap.InputError, match="is random"):
        run(HENON_HEILES, grid | {"energy": "uniform(0.05, 0.1)"}, **BARE)


def test_repeats_without_draws_are_warned_of():
    summary = run(DRIFT, {"axes": {"n": {"count": 2}}, "fixed": {"x": 0, "y": 0}}, **BARE).summary()
    assert "grid.axes.n changes no start" in summary


def test_flags_make_an_ensemble(capsys):
    words = ["run", "standard-map", "--t-max", "2", "--indicators", "none", "--no-plot", "-q"]
    words += ["--axis", "n=count,6", "--fix", "x=uniform(0, 1)", "--fix", "p=0"]
    assert main([*words, "--seed", "4"]) == 0
    grid = grid_of(axes={"n": {"count": 6}}, fixed={"x": "uniform(0, 1)", "y": 0}, seed=4)
    assert (gpumap.load("standard-map.h5")["initial_state"][:, 0] == starts(grid)[0]).all()


def test_outputs_use_the_grids_own_names(backend):
    axes = {"energy": [1, 2, 3], "angle": [0.1, 1, 2], "level": [5, 6, 2]}
    fixed = {"q0": "angle*uniform(0.5, 1)", "q": "q0", "p": "-v"}
    grid = {"axes": axes, "fixed": fixed, "solve": "v"}
    outputs = {
        "part": {"max": "q^2/(2*energy)"},
        "back": {"final": "q - q0"},
        "sum": {"initial": "level + angle + v"},
    }
    keys = {"t_max": "2*pi", "outputs": outputs, "backend": backend, "indicators": []}
    run(spring(k=1), grid, **keys, output="a.h5")
    result = gpumap.load("a.h5")
    angle, level = result.axes["angle"][:, None], result.axes["level"]
    assert result["part"] == pytest.approx(1, abs=1e-7)
    assert result["back"] == pytest.approx(0, abs=1e-9)
    assert result["sum"] == pytest.approx(level + angle - result["initial_state"][..., 1])
    assert result._store.parameter_axes == ["energy"] and result.check(8)
    assert "grid's" not in result.attrs["run"]
    job = Job.of(result._store.run)
    assert pickle.loads(pickle.dumps(job)).design == job.design
    one = gpumap.orbit(result, at={"energy": 2, "angle": 1, "level": 5}, backend="cpu")
    assert one["sum"] == pytest.approx(result["sum"][2, 1, 0])


def test_a_name_of_the_grid_goes_with_its_grid_and_serves_outputs_alone():
    grid = {"axes": {"b": [1, 2, 2]}, "fixed": {"x": "b", "y": 0}}
    keys = BARE | {"outputs": {"gain": {"final": "x - b"}}}
    result = run(DRIFT, grid, **keys)
    assert result["gain"].tolist() == [1, 1]
    with pytest.raises(gpumap.InputError, match="unknown name 'b'"):
        gpumap.run(result, grid={"states": [[0, 0]]})
    with pytest.raises(gpumap.InputError, match="unknown name 'b'"):
        run(DRIFT, grid, **keys | {"t_max": "b"})
    table = {"states": {"x": [0, 0], "y": [0, 0], "b": [3, 4]}}
    assert run(DRIFT, table, **keys)["gain"].tolist() == [-2, -3]


def test_such_names_split_no_attractor():
    model = {"map": ["a*x"], "variables": ["x"], "parameters": {"a": 0.5}}
    grid = {"axes": {"a": [0.3, 0.5, 2], "b": [1, 2, 4]}, "fixed": {"x": "b"}}
    result = run(model, grid, t_max=2000, attractors=True, outputs={"c": {"initial": "x/b"}})
    assert len(result.attractors()["share"]) == 2
    assert len(gpumap.periodic_orbits(result, periods=1, progress=False)["period"]) == 2
