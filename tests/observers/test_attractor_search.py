"""The search for attractors: its work, and whether its labels are true."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.results.basins import basin_entropy
from gpumap.running.attractors.probes import Prober
from gpumap.status import Verdict
from tests.support import case, run, seeds, slow

LOGISTIC = {"map": ["r*x*(1 - x)"], "variables": ["x"], "parameters": {"r": 4}}


def find(model, grid, **settings):
    return run(model, grid, attractors=True, **settings)


def of_case(name, **settings):
    return gpumap.run(case(f"dynamics/{name}"), backend="cpu", progress=False, **settings)


@pytest.fixture
def batches(monkeypatch):
    """The times for which the search follows its orbits, as one list for each batch."""
    lengths = []
    follow = Prober.follow

    def counting(prober, request):
        ends = follow(prober, request)
        lengths.append([x.length for x in ends])
        return ends

    monkeypatch.setattr(Prober, "follow", counting)
    return lengths


def test_costly_crossings_do_not_dwarf_the_run(batches):
    """It takes some 900 impacts from one crossing to the next, on either side of the wall."""
    result = of_case("attractor-search-dwarfs-the-run", t_max=900)
    assert result.attractors()["kind"].tolist() == ["chaotic"] * 2
    assert len(set(result["attractor"][0])) == len(set(result["attractor"][1])) == 1
    assert sum(map(max, batches)) < 4000 * 2 * math.pi / 0.1


def test_many_points_take_few_batches_and_work_in_proportion(batches):
    result = of_case("many-attractors")
    wells = np.round(result.axes["x"] / (2 * np.pi))
    table = result.attractors()
    assert table["state"][result["attractor"], 0] == pytest.approx(2 * np.pi * wells, abs=1e-8)
    assert table["li"] == pytest.approx(math.log(0.7)) and len(table["li"]) == 600
    assert len(batches) < 40 and sum(map(sum, batches)) < 600 * 2000


def test_an_endless_family_of_chaotic_sets_ends_the_search(monkeypatch):
    monkeypatch.setattr("gpumap.running.attractors.search._MOST_PROBES", 0.02)
    model = {"map": ["r*x*(1 - x)", "r"], "variables": ["x", "r"]}
    result = find(model, {"axes": {"r": [3.9, 4, 40]}, "fixed": {"x": 0.3}}, t_max=500)
    assert "reached its bound on work" in result.summary()


@pytest.mark.parametrize("rate", [0, 0.2])
@pytest.mark.parametrize("inner", ["3.9*x*(1 - x)", "mod(x + sqrt(2), 1)"])
def test_a_family_of_chaotic_sets_or_tori_is_warned_of(inner, rate):
    """y is conserved, or else drawn to a whole number."""
    model = {"map": [inner, "y - k*sin(2*pi*y)", "z/2 + x*y"], "variables": ["x", "y", "z"]}
    grid = {"axes": {"y": [0.8, 4.1, 4]}, "fixed": {"x": 0.3, "z": 0}}
    result = find(model | {"parameters": {"k": rate}}, grid, t_max=500)
    assert len(result.attractors()["kind"]) == 4
    assert ("members of a continuous family" in result.summary()) == (rate == 0)


def test_the_entropy_of_many_fates():
    fates = np.random.default_rng(0).integers(-2, 300, (12, 12)) // np.arange(1, 13) ** 3
    boxes = fates.reshape(3, 4, 3, 4).swapaxes(1, 2).reshape(9, 16)
    shares = [np.unique(x, return_counts=True)[1] / 16 for x in boxes]
    assert basin_entropy(fates, 4)[0] == pytest.approx(np.mean([-x @ np.log(x) for x in shares]))


def test_a_ring_of_oscillators_has_one_attractor_for_each_winding_number():
    result = of_case("attractors-with-a-symmetry")

    def flow(_, flat):
        phases = flat.reshape(-1, 6)
        return sum(np.sin(np.roll(phases, x, axis=1) - phases) for x in (1, -1)).ravel()

    ends = solve_ivp(flow, (0, 100), result["initial_state"].ravel(), rtol=1e-9).y[:, -1]
    steps = np.angle(np.exp(1j * (np.roll(ends.reshape(-1, 6), -1, axis=1) - ends.reshape(-1, 6))))
    assert (result["attractor"].ravel() == (steps.sum(axis=1) / (2 * np.pi)).round()).all()
    assert result.basin_entropy()[0] == pytest.approx(0.273, abs=1e-3)
    assert "symmetry of a, b, c, d, e, f" in result.summary() and "warning" not in result.summary()


@pytest.mark.parametrize("seed", seeds(2, 40))
def test_circles_of_rest_or_of_rotation_in_any_units(seed):
    """The radii 1 and 3 attract, and a second oscillator follows the first. A pull that breaks the
    symmetry leaves one point on each circle."""
    random = np.random.default_rng(seed)
    model = {
        "flow": ["k*(g*X - w*y + e)", "g*y + w*X", "X - u", "y - v"],
        "variables": ["x", "y", "u", "v"],
        "define": {"X": "x/k", "s": "X^2 + y^2", "g": "-(s - 1)*(s - 4)*(s - 9)/(1 + s^3)"},
        "parameters": {
            "k": 10 ** random.uniform(-3, 3),
            "w": [0, random.uniform(0.5, 2), 0][seed % 3],
            "e": [0, 0, 0.03][seed % 3],
        },
    }
    radii = np.append(random.uniform(0.5, 1.4, 20), random.uniform(2.7, 4, 10))
    angles = np.append([0, np.pi / 2], random.uniform(-3, 3, 28))
    states = np.c_[model["parameters"]["k"] * np.cos(angles), np.sin(angles), 0 * angles, angles]
    result = find(model, states * radii[:, None], t_max=2000)
    assert (result["attractor"] == (radii > 2)).all()
    assert set(result.attractors()["kind"]) == {"cycle" if seed % 3 == 1 else "point"}
    assert ("symmetry of x, y, u, v" in result.summary()) == (seed % 3 < 2)


def test_a_drift_along_a_symmetry_is_still_a_torus():
    model = {"map": ["r/2 + 1", "a + 1"], "variables": ["r", "a"], "periods": {"a": "2*pi"}}
    assert find(model, [[1, 0], [3, 1]], t_max=200).attractors()["kind"].tolist() == ["torus"]


@pytest.mark.parametrize("size", [2, slow(12)])
def test_a_conserved_quantity_is_named(size):
    """Reactions around a ring keep the total amount, so their rests form a curve."""
    names = [f"c{i}" for i in range(size)]
    flow = [f"{names[i - 1]}^2*{(i - 1) % size + 1} - {x}^2*{i + 1}" for i, x in enumerate(names)]
    states = np.random.default_rng(0).uniform(0.1, 1, (60, size))
    result = find({"flow": flow, "variables": names}, states, t_max=400)
    assert (result["attractor"] == -2).all() and "a conserved quantity" in result.summary()


def test_lorenz_84_in_any_order_of_the_cells():
    result = of_case("chaotic-attractor-called-transient")
    table = result.attractors()
    assert table["kind"].tolist() == ["point", "cycle", "chaotic"]
    assert table["share"][2] == 9 / 64 and "warning" not in result.summary()
    x, y, z = table["state"][0]
    jacobian = [[-0.255, -2 * y, -2 * z], [y - 4 * z, x - 1, -4 * x], [4 * y + z, 4 * x, x - 1]]
    assert table["li"][:2] == pytest.approx([np.linalg.eigvals(jacobian).real.max(), 0])
    states = np.random.default_rng(0).permutation(result["initial_state"].reshape(-1, 3))
    model = case("dynamics/chaotic-attractor-called-transient")["model"]
    for name, column in find(model, states, t_max=2000).attractors().items():
        np.testing.assert_array_equal(column, table[name], err_msg=name)


@pytest.mark.parametrize("seed", seeds(1, 40))
def test_the_full_logistic_map_is_one_chaotic_attractor(seed):
    """Its basin ends where it does, and in a long run its orbits return by chance."""
    t_max = [200_000, 1000, 30_000, 5000][seed % 4]
    result = find(LOGISTIC, np.random.default_rng(seed).uniform(0, 1, (100, 1)), t_max=t_max)
    table = result.attractors()
    assert table["kind"].tolist() == ["chaotic"] and "transient" not in result.summary()
    assert table["li"] == pytest.approx(math.log(2), abs=1e-3)
    is_sound = result["cause"] == 0
    assert (result["attractor"][is_sound] == 0).all() and is_sound.mean() > 0.9
    assert (result["verdict"][is_sound] == Verdict.CHAOTIC).all()


def test_long_cycles_are_no_tori():
    """The period 2^n is born at r = 3.5699456719 - 2.637/4.6692^n."""
    powers = np.array([8, 11, 12])
    rates = 3.5699456719 - 2.637 / 4.6692 ** (powers + 0.4)
    table = find(LOGISTIC, {"states": {"x": [0.3] * 3, "r": rates}}, t_max=1e5).attractors()
    assert table["period"].tolist() == (2**powers).tolist() and (table["li"] < 0).all()


@pytest.mark.parametrize("seed", seeds(0, 10))
def test_no_orbit_near_the_end_of_the_doublings_is_on_a_torus(seed):
    rates = 3.5699456719 + np.random.default_rng(seed).normal(size=250) * 10.0 ** -(4 - seed % 3)
    result = find(LOGISTIC, {"states": {"x": [0.3] * 250, "r": rates}}, t_max=2000)
    assert set(result.attractors()["kind"]) == {"cycle", "chaotic"}


def test_a_weak_spiral_is_no_cycle():
    source = case("dynamics/steady-state-gets-period-one")
    grid = source["grid"] | {"axes": {"B": [1.9, 1.999, 12]}}
    assert set(find(source["model"], grid, t_max=1000).attractors()["kind"]) == {"point"}


@pytest.mark.parametrize("capacity", [10, 30])
def test_a_cycle_that_comes_close_to_extinction(capacity):
    """Rosenzweig and MacArthur's model has one limit cycle. With negative numbers it is stiff."""
    flow = ["x*(1 - x/K) - x*y/(1 + x)", "y*(x/(1 + x) - 0.1)"]
    model = {"flow": flow, "variables": ["x", "y"], "parameters": {"K": capacity}}
    result = find(model, [[0.5, 1], [2, 1]], t_max=10_000)
    assert result["attractor"].tolist() == [0, 0]
    assert result.attractors()["kind"].tolist() == ["cycle"]


def test_probes_that_become_stiff_are_given_up():
    """Those that start below the saddle at 0 come to a point with a rate of 1e7."""
    model = {"flow": ["x*(1 - x^2)*(1 + 1e7*min(x, 0)^2)"], "variables": ["x"]}
    result = find(model, [[0], [0.5]], t_max=1000)
    assert result["attractor"].tolist() == [-2, 0]


def test_a_point_is_found_where_most_cells_keep_a_variable_tiny():
    """The laser's focus is stable. In the first four cells the field underflows on the way."""
    model = {"flow": ["I*(N - 1)", "1e-4*(1.5 - N - N*I)"], "variables": ["I", "N"]}
    result = find(model, {"axes": {"N": [0, 1.2, 7]}, "fixed": {"I": 1e-6}}, t_max=5e5)
    assert result["attractor"][4:].tolist() == [0, 0, 0]
    assert result.attractors()["li"][0] == pytest.approx(-7.5e-5, rel=1e-3)


def test_a_point_whose_basin_is_tiny():
    model = {"flow": ["1000*x*(x - 1e-5)*(1 - x)"], "variables": ["x"]}
    result = find(model, [[x] for x in (1e-7, 1e-6, 5e-6, 1.1e-5, 2e-5, 1e-3, 0.5)], t_max=5000)
    assert result["attractor"].tolist() == [1, 1, 1, 0, 0, 0, 0] and not result["cause"].any()
    assert result.attractors()["li"] == pytest.approx([-999.99, -0.01])
