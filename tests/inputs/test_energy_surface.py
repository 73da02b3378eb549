"""Starts on an energy surface: `allowed` axes, and `solve` for a coordinate or a speed."""

import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq

import gpumap
from gpumap.api.sources import resolve
from gpumap.status import Status
from tests.support import HENON_HEILES, assert_identical, run, seeds

ALLOWED = {"allowed": 21}
SECTION = {"axes": {"y": ALLOWED, "py": ALLOWED}, "fixed": {"x": 0}, "energy": 0.125, "solve": "px"}


def plane(potential, **keys):
    text = f"(px^2 + py^2)/2 + {potential}"
    return {"hamiltonian": text, "coordinates": ["x", "y"], "momenta": ["px", "py"], **keys}


def grid_of(model, grid):
    found = resolve({"model": model, "grid": grid}, None, {"t_max": 1}).grid
    found.examined()
    return found


def states_of(grid):
    return grid.cells(np.arange(np.prod(grid.shape))).states


def spans_of(grid):
    return np.array([x[[0, -1]] for x in grid.axes.values()])


def in_xy(energy, **x):
    axes = {"x": ALLOWED | x, "y": ALLOWED}
    return {"axes": axes, "fixed": {"py": 0}, "energy": energy, "solve": "px"}


def turning_points(energy):
    return np.sort(np.roots([-1 / 3, 0.5, 0, -energy]).real)[:2]


@pytest.mark.parametrize("energy", [1e-6, 1 / 12, 0.125, 0.1666])
def test_the_box_is_that_of_the_bounded_region(energy):
    expected = [turning_points(energy), np.sqrt(2 * energy) * np.array([-1, 1])]
    found = spans_of(grid_of(HENON_HEILES, SECTION | {"energy": energy}))
    assert found == pytest.approx(np.array(expected), rel=1e-8)


def test_the_region_stays_bounded_at_the_very_energy_of_escape():
    found = spans_of(grid_of(HENON_HEILES, SECTION | {"energy": "1/6"}))
    assert found[0] == pytest.approx([-0.5, 1], abs=0.01)
    stormer = plane("(1/x - x/(x^2 + y^2)^1.5)^2/2")
    found = spans_of(grid_of(stormer, in_section("1/32", near=1)))
    assert found[0] == pytest.approx([2 * np.sqrt(2) - 2, 2], abs=0.03)


@pytest.mark.parametrize("seed", seeds(12, 200))
def test_random_ellipses_in_any_units(seed):
    random = np.random.default_rng(seed)
    a, b = 10 ** random.uniform(-12, 12) * 10 ** random.uniform(-2, 2, 2)
    x0, y0 = random.choice([0, 0.5, 3], 2) * [a, b] * random.choice([-1, 1], 2)
    tilt = random.uniform(-0.95, 0.95)
    u, v = f"((x - {x0})/{a})", f"((y - {y0})/{b})"
    model = plane(f"({u}^2 + {v}^2 - 2*{tilt}*{u}*{v})/{1 - tilt**2}")
    found = (spans_of(grid_of(model, in_xy(1))) - [[x0], [y0]]) / [[a], [b]]
    assert found == pytest.approx(np.array([[-1, 1]] * 2), abs=1e-7)


@pytest.mark.parametrize(
    ("potential", "energy", "reach"),
    [
        ("-1/hypot(x, y)", -0.5, 2),
        ("(hypot(x, y) - 5)^2/2", 0.005, 5.1),
        ("x^2*y^2/2 + 1e-4*(x^4 + y^4)", 1, 10),
    ],
)
def test_poles_thin_rings_and_long_arms(potential, energy, reach):
    found = spans_of(grid_of(plane(potential), in_xy(energy)))
    assert found == pytest.approx(reach * np.array([[-1, 1]] * 2))


def test_near_picks_a_region_and_the_cells_of_others_are_forbidden():
    model = plane("(hypot(x, y) - 2)^2*(x^2 + y^2)")  # A disc within a ring.
    with pytest.raises(gpumap.InputError, match=r"several allowed regions.*near = "):
        grid_of(model, in_xy(0.25))
    disc, ring = (grid_of(model, in_xy(0.25, near=x)) for x in (0, 2))
    assert spans_of(disc)[0, 1] == pytest.approx(1 - 0.5**0.5)
    assert spans_of(ring)[0, 1] == pytest.approx(1 + 1.5**0.5)
    x, y, px, _ = states_of(ring)
    assert np.hypot(x, y)[np.isfinite(px)].min() > 1.7


def in_section(energy, **x):
    axes = {"x": ALLOWED | x, "px": ALLOWED}
    return {"axes": axes, "fixed": {"y": 0}, "energy": energy, "solve": "py"}


@pytest.mark.parametrize("seed", seeds(10, 150))
def test_a_centrifugal_barrier_parts_the_regions_however_thin(seed):
    """Kepler's apsides and greatest radial speed are known."""
    random = np.random.default_rng(seed)
    axis, e = 10 ** random.uniform(-2, 2), 1 - 10 ** random.uniform(-2.5, -0.1)
    square = axis * (1 - e * e)
    model = plane(f"{square}/(2*x^2) - 1/hypot(x, y)")
    near = axis * random.uniform(0.5, 1.5)
    found = spans_of(grid_of(model, in_section(-0.5 / axis, near=near)))
    assert found[0] == pytest.approx([axis * (1 - e), axis * (1 + e)], abs=1e-7 * axis)
    assert found[1] == pytest.approx(np.array([-e, e]) / square**0.5, rel=1e-6)
    with pytest.raises(gpumap.InputError, match="several"):
        grid_of(model, in_section(-0.5 / axis))


@pytest.mark.parametrize(("tilt", "energy"), [(0.1, 0.0052), (0.1, 0.00504), (0, 0), (0, 1e-4)])
def test_two_wells_are_one_region_from_the_energy_of_their_barrier(tilt, energy):
    found = spans_of(grid_of(plane(f"x^4/4 - x^2/2 + y^2/2 + {tilt}*x"), in_section(energy)))
    ends = np.sort(np.roots([0.25, 0, -0.5, tilt, -energy]).real)[[0, -1]]
    bottom = np.polyval([0.25, 0, -0.5, tilt, 0], np.roots([1, 0, -1, tilt])).min()
    assert found == pytest.approx(
        np.array([ends, np.sqrt(2 * (energy - bottom)) * np.array([-1, 1])])
    )


def test_regions_off_the_axes_are_counted_too():
    model = plane("(x^2 - 1)^2 + (y^2 - 1)^2")
    with pytest.raises(gpumap.InputError, match="several"):
        grid_of(model, in_xy(0.5))


@pytest.mark.parametrize(("sign", "near", "middle"), [(-1, 2, 0), (-1, 6, 2), (1, None, 1)])
def test_a_well_is_whole_wherever_its_period_ends(sign, near, middle):
    model = plane(f"y^2/2 + {sign}*cos(x)", periods={"x": "2*pi"})
    found = spans_of(grid_of(model, in_section(0.5, **({"near": near} if near else {}))))[0]
    assert abs(found.mean()) == pytest.approx(middle * np.pi, abs=1e-8)
    assert np.ptp(found) == pytest.approx(4 * np.pi / 3)


def test_a_sweep_may_start_at_the_bottom_of_the_well():
    grid = {"axes": SECTION["axes"] | {"energy": [0, 0.1, 2]}, "fixed": {"x": 0}, "solve": "px"}
    (warning,) = grid_of(HENON_HEILES, grid).examined()
    assert "empty at energy = 0," in warning


def test_an_angle_that_turns_spans_its_period():
    model = plane("y^2/2 - cos(x)", periods={"x": "2*pi"})
    assert spans_of(grid_of(model, in_xy(0)))[0] == pytest.approx([-np.pi / 2, np.pi / 2])
    assert spans_of(grid_of(model, in_xy(2)))[0] == pytest.approx([-np.pi, np.pi])


@pytest.mark.parametrize(
    ("model", "grid", "words"),
    [
        (HENON_HEILES, SECTION | {"energy": 0.17}, "is unbounded; .* give its range"),
        (plane("x^2*y^2"), in_xy(1), "is unbounded"),
        (plane("-1/hypot(x, y)"), SECTION | {"energy": -0.5}, "grid.axes.py: .* unbounded"),
        (plane("x^2 + y^2"), in_xy(-1), "is empty; raise the energy"),
        (HENON_HEILES, {"axes": {"y": ALLOWED}, "fixed": {"x": 0, "px": 0, "py": 0}}, "needs grid"),
        (HENON_HEILES, SECTION | {"energy": "y"}, "it sets the energy"),
        (HENON_HEILES, SECTION | {"axes": {"y": ALLOWED | {"first": 0}}}, "remove first"),
    ],
)
def test_a_region_that_cannot_serve_says_why(model, grid, words):
    with pytest.raises(gpumap.InputError, match=words):
        grid_of(model, grid)


def test_each_energy_gets_its_own_span_its_shares_and_its_picture():
    energies = [0.05, 0.1, 0.16]
    grid = {"axes": {"energy": {"values": energies}, **SECTION["axes"]}, "fixed": {"x": 0}}
    result = run(HENON_HEILES, grid | {"solve": "px"}, t_max=1000)
    assert result.axes["y"][[0, -1]].tolist() == [0, 1]
    for number, energy in enumerate(energies):
        assert result["initial_state"][number, [0, -1], 10, 1] == pytest.approx(
            turning_points(energy)
        )
        codes = result["verdict"][number]
        assert (
            f"energy = {energy}: {(codes[codes >= 0] == 0).mean():.2%} regular" in result.summary()
        )
    shares = result.chaotic_share(over=["y", "py"])
    assert shares[0] == 0 and shares[1] < 0.15 and shares[2] > 0.8  # As Henon and Heiles found.
    (ax,) = result.plot("megno", at={"energy": 0.16}, path="a.png").axes
    assert ax.get_xlim() == pytest.approx(turning_points(0.16), abs=0.04)
    (ax,) = result.plot("megno", at={"py": 0.5}, path="a.png").axes
    assert "share of its allowed span" in ax.get_ylabel()
    alone = gpumap.run(result, energy=0.1, progress=False)
    np.testing.assert_array_equal(alone["initial_state"], result["initial_state"][1])
    assert_identical(result, gpumap.run(tomllib.loads(result.attrs["run"]), progress=False))
    orbit = gpumap.orbit(result, at={"energy": 0.16, "y": -0.3}, t_max=10)
    assert orbit["initial_state"][[1, 3]] == pytest.approx([-0.3, 0], abs=1e-9)


def test_empty_slices_are_named_and_forbidden(capsys):
    grid = in_xy(0) | {"axes": {"x": ALLOWED, "energy": [-1, 1, 2]}, "fixed": {"y": 0, "py": 0}}
    del grid["energy"]
    result = run(plane("x^2 + y^2"), grid, t_max=1)
    assert (result["status"] == Status.FORBIDDEN).all(axis=0).tolist() == [True, False]
    assert "empty at energy = -1" in capsys.readouterr().err


@pytest.mark.parametrize("direction", [1, -1])
def test_a_speed_with_a_given_direction(direction):
    fixed = {"px": "v*cos(a)", "py": "v*sin(a)"}
    axes = {"x": [-0.7, 0.7, 9], "y": [-0.4, 0.5, 7], "a": [0.5, 6, 3]}
    keys = {"energy": 0.125, "solve": "v", "direction": direction}
    grid = grid_of(HENON_HEILES, {"axes": axes, "fixed": fixed} | keys)
    x, y, a = (x.ravel() for x in np.meshgrid(*grid.axes.values(), indexing="ij"))
    with np.errstate(invalid="ignore"):
        speed = direction * np.sqrt(0.25 - x * x - y * y - 2 * x * x * y + 2 * y**3 / 3)
    assert states_of(grid)[2:] == pytest.approx(speed * [np.cos(a), np.sin(a)], nan_ok=True)


@pytest.mark.parametrize(("direction", "bracket"), [(1, (0, 0.9)), (-1, (-1, 0))])
def test_a_coordinate_of_an_orbit_at_rest(direction, bracket):
    grid = {"axes": {"x": [-0.3, 0.3, 5]}, "fixed": {"px": 0, "py": 0}, "energy": 0.1, "solve": "y"}
    for x, y, *_ in states_of(grid_of(HENON_HEILES, grid | {"direction": direction})).T:
        expected = brentq(lambda y, x=x: (x * x + y * y) / 2 + x * x * y - y**3 / 3 - 0.1, *bracket)
        assert y == pytest.approx(expected, abs=1e-10)


def test_other_values_follow_the_solved_coordinate_and_a_pole_is_no_root():
    """With the angular momentum L, the smallest root is Kepler's pericentre."""
    fixed = {"y": 0, "px": 0, "py": "L/x"}
    grid = {"axes": {"L": [0.3, 1.1, 5]}, "fixed": fixed, "energy": -0.5, "solve": "x"}
    x, _, _, py = states_of(grid_of(plane("-1/hypot(x, y)"), grid))
    momenta = np.linspace(0.3, 0.9, 4)
    assert x[:4] == pytest.approx(1 - np.sqrt(1 - momenta**2)) and np.isnan(x[4])
    assert (x * py)[:4] == pytest.approx(momenta)


def test_a_table_may_solve_for_a_speed():
    grid = {"states": {"x": [0.1], "y": [0.0]}, "fixed": {"px": "0.6*v", "py": "0.8*v"}}
    states = states_of(grid_of(HENON_HEILES, grid | {"energy": 0.13, "solve": "v"}))
    assert states[2:, 0] == pytest.approx([0.3, 0.4])


def test_a_start_on_a_centrifugal_barrier_is_forbidden():
    grid = {"axes": {"x": [0, 1, 2]}, "fixed": {"y": 0, "py": 0}, "energy": 2, "solve": "px"}
    result = run(plane("0.1/x^2 + x^2 + y^2"), grid, t_max=1)
    assert result["status"].tolist() == [Status.FORBIDDEN, Status.COMPLETED]
