"""A picture, its words and its export agree, and they tell of what they leave out or pool."""

import csv
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import gpumap
from gpumap.cli.main import main
from tests.plots.test_figures import bars, legend_of
from tests.support import HENON_HEILES, run

KICKED = {
    "variables": ["x", "p"],
    "map": ["x + g*p + K*sin(x)", "g*p + K*sin(x)"],
    "periods": {"x": "2*pi"},
    "parameters": {"K": 5, "g": 1},
    "escape": "abs(p) > 30",
}
KICKS = [0.5, 1.5, 3]


@pytest.fixture(scope="module")
def walk():
    axes = {"K": {"values": KICKS}, "g": {"values": [0.9, 1]}, "n": {"count": 60}}
    fixed = {"x": "uniform(0, 2*pi)", "p0": "normal(0, 0.5)", "p": "p0"}
    keys = {"indicators": ["megno"], "outputs": {"gain": {"final": "p - p0"}}}
    result = run(KICKED, {"axes": axes, "fixed": fixed}, t_max=400, **keys)
    assert set(result["verdict"].flat) == {-1, 0, 1, 2}
    return result


@pytest.fixture(scope="module")
def closed():
    axes = {"y": [-0.3, 0.6, 7], "py": [-0.5, 0.5, 5], "energy": [0.06, 0.16, 3]}
    return run(HENON_HEILES, {"axes": axes, "fixed": {"x": 0}, "solve": "px"}, t_max=900)


def drawn(result, field, **keys):
    return result.plot(field, path="a.png", **keys).axes[0]


def exported(result, *flags):
    result.save("a.h5")
    assert main(["export", "a.h5", "--force", *flags]) == 0
    with open("a.csv", encoding="utf-8", newline="") as stream:
        names, *rows = csv.reader(stream)
    return dict(zip(names, map(list, zip(*rows))))


@pytest.mark.parametrize(
    ("start", "end", "least", "label"),
    [(0, -9, [-3, -1.5], "|t_end|"), (1000, 1009, [1001, 1000.5], "|t_end − 1000|")],
)
def test_a_reduced_end_time_is_drawn_as_it_is_exported(start, end, least, label):
    model = {"flow": ["v"], "variables": ["x"], "parameters": {"v": 1}, "escape": "abs(x) > 2"}
    grid = {"axes": {"v": [1, 2, 2], "x": [-1, 1, 3]}}
    result = run(model, grid, t_start=start, t_max=end, indicators=[])
    ax = drawn(result, "t_end", over={"x": "min"})
    column = exported(result, "--field", "t_end", "--over", "x=min")["min of t_end"]
    assert list(ax.lines[0].get_ydata()) == list(map(float, column)) == pytest.approx(least)
    assert (ax.get_ylabel(), ax.get_yscale()) == ("end time", "linear")
    assert bars(drawn(result, "t_end").figure)[0].ax.get_ylabel().endswith(f"survival time {label}")


def test_codes_without_a_value_are_nan_in_formulas(walk, closed):
    verdict = walk["verdict"]
    is_regular = np.where(verdict < 0, np.nan, verdict == 0)
    np.testing.assert_array_equal(walk.evaluate("verdict < 0.5"), is_regular)
    assert walk.reduce("verdict < 0.5", "mean", "n") == pytest.approx(np.nanmean(is_regular, 2))
    assert (walk.evaluate("event < 0") == (walk["status"] != 3)).all()
    assert (is_forbidden := closed["status"] == 2).any()
    for text in ("verdict", "event < 0", "cause + 1", "t_end < 5"):
        assert (np.isnan(closed.evaluate(text)) == is_forbidden).all(), text
    assert (closed.evaluate("status") == closed["status"]).all()


def test_shares_tell_of_the_escaped_and_of_what_they_pool(walk, capsys):
    ax = drawn(walk, "share")
    shares = {x.get_label(): x.get_ydata() for x in ax.lines}
    assert shares["escaped"] == pytest.approx(100 * (walk["status"] == 3).mean(axis=(1, 2)))
    assert shares["regular"] == pytest.approx(100 * (walk["verdict"] == 0).mean(axis=(1, 2)))
    assert ax.get_title() == "all g together"
    assert drawn(walk, "survival", at={"g": 1}, color="k").get_title() == "g = 1, all K together"
    assert drawn(walk, "survival", at={"g": 1}).get_title() == "g = 1"
    assert drawn(walk, "chaotic_share", at={"g": 1}).get_ylabel().endswith("of the survivors")
    assert "share of the survivors" in capsys.readouterr().err
    exported(walk, "--field", "chaotic_share", "--over", "n")
    assert "share of the survivors" in capsys.readouterr().err
    exported(walk, "--field", "unstable_share", "--over", "n")
    assert "warning" not in capsys.readouterr().err


def test_a_maps_fixed_points_are_a_resonance():
    """The tongues 0/1 and 1/1 of the circle map reach K/(2 pi) from the whole numbers."""
    model = {"variables": ["x"], "map": ["x + w - 0.9*sin(2*pi*x)/(2*pi)"], "periods": {"x": 1}}
    grid = {"axes": {"w": {"values": [0.05, 0.37, 0.5, 0.95]}}, "fixed": {"x": 0.1}}
    keys = {"indicators": "frequency diffusion", "signals": [["cos(2*pi*x)", "sin(2*pi*x)"]]}
    result = run(model | {"parameters": {"w": 0}}, grid, t_max=2000, transient=500, **keys)
    assert result.resonances().tolist() == [[1], [0], [2], [1]]
    assert legend_of(drawn(result, "resonance").figure) == ["(1)", "(2)", "no resonance"]
    assert exported(result, "--field", "resonance")["resonance"] == ["(1)", "none", "(2)", "(1)"]
    assert exported(result, "--field", "resonance", "--order", "1")["resonance"][2] == "none"
    model = {"hamiltonian": "(p^2 + q^2)/2", "coordinates": ["q"], "momenta": ["p"]}
    result = run(model, [[0, 0], [1, 0]], t_max=200, indicators="frequency")
    assert legend_of(drawn(result, "resonance").figure) == ["no resonance", "no usable frequency"]


def test_codes_are_never_averaged_and_are_exported_as_words(walk):
    for field, how in [("verdict", "mean"), ("status", 50), ("event", "mean"), ("event", "max")]:
        with pytest.raises(gpumap.InputError, match=f"{field} holds codes.*condition such as"):
            walk.reduce(field, how, "n")
    has = {code: (walk["verdict"] == code).any(axis=2) for code in (0, 1, 2)}
    assert (has[1] & has[2]).any()
    worst = np.select([has[1], has[2], has[0]], [1, 2, 0], np.nan)
    np.testing.assert_array_equal(walk.reduce("verdict", "max", "n"), worst)
    words = exported(walk, "--field", "verdict", "--over", "n=max")["max of verdict"]
    assert words == [["regular", "chaotic", "undecided"][int(x)] for x in worst.flat]
    own, whole = exported(walk, "--field", "verdict", "--field", "event"), exported(walk)
    assert (own["verdict"], own["event"]) == (whole["verdict"], whole["event"])


def test_a_footprint_names_its_cut_and_holds_its_largest_shifts():
    """Each plane turns by its tune, plus its squared amplitude."""
    turns = {"a": "2*pi*(Q + x^2 + p^2)", "b": "2*pi*(0.21 + y^2 + q^2)"}
    steps = ["x*cos(a) + p*sin(a)", "p*cos(a) - x*sin(a)"]
    steps += ["y*cos(b) + q*sin(b)", "q*cos(b) - y*sin(b)"]
    model = {"variables": list("xpyq"), "map": steps, "define": turns, "parameters": {"Q": 0}}
    axes = {"x": {"values": [*np.linspace(0.01, 0.1, 119), 0.115]}, "y": [0.01, 0.1, 2]}
    grid = {"axes": axes | {"Q": [0.1, 0.3, 3]}, "fixed": {"p": 0, "q": 0}}
    result = run(model, grid, t_max=256, indicators="frequency", signals=[["x", "-p"], ["y", "-q"]])
    ax = drawn(result, "footprint")
    assert ax.get_title() == "resonances up to order 6, Q = 0.2"
    assert 0.2 + 0.115**2 < ax.get_xlim()[1] < 0.22


def test_a_coordinate_keeps_its_axis_and_the_ensemble_whole(walk, closed):
    regular = (closed["verdict"] == 0).sum(axis=(0, 1)) / (closed["status"] != 2).sum(axis=(0, 1))
    for text in ("energy", "2*energy", "px^2 + py^2 + y^2 - 2*y^3/3"):
        ax = drawn(closed, "verdict", x=text)
        assert "energy" not in ax.get_title()
        if "energy" in text:
            top, _, bottom = ax.patches[0].get_data()
            assert top - bottom == pytest.approx(regular)
    places = drawn(closed, "megno", x="energy", y="y").collections[0].get_offsets()
    is_forbidden = closed["status"] == 2
    would_hide = is_forbidden & ~is_forbidden.all(axis=1, keepdims=True)
    assert would_hide.any() and (np.isnan(places.filled(np.nan)[:, 0]) == would_hide.ravel()).all()
    ax = drawn(walk, "gain", x="K")
    assert sorted(ax.lines[0].get_ydata()) == sorted(walk["gain"].flat)
    assert ax.get_title().startswith("all g together")


def test_values_that_a_scale_has_no_place_for_are_counted(walk, capsys):
    lost = (walk["gain"][:, 1].min(axis=1) <= 0).sum()
    assert lost == 3
    for field, keys, count in [
        ("gain + 20", {"over": {"n": "min"}, "at": {"g": 1}, "log": True}, 1),
        ("gain", {"x": "K", "log": True}, (walk["gain"] <= 0).sum()),
        ("gain", {"histogram": True, "limits": (-2, 2)}, (abs(walk["gain"]) > 2).sum()),
    ]:
        assert f", {count} value" in drawn(walk, field, **keys).get_title()
        assert f"warning: {count} of the " in capsys.readouterr().err
    drawn(walk, "gain", log=True)
    assert "below 0" in capsys.readouterr().err


def test_a_stop_at_saturation_is_no_survival_time(closed, capsys):
    assert drawn(closed, "t_end", over={"y,py": "min"}).get_ylabel() == "end time"
    assert "no time of escape" in capsys.readouterr().err


def test_a_value_beside_the_axis_is_told_of(walk, capsys):
    walk.survival(at={"K": 1.5})
    assert "nearest" not in capsys.readouterr().err
    walk.survival(at={"K": 2})
    assert "K = 2 is not on its axis; taking the nearest, 1.5" in capsys.readouterr().err


def test_survival_curves_and_a_random_energy_are_exported(walk):
    table = {x: np.array(y, float) for x, y in exported(walk, "--field", "survival").items()}
    rows = (table["K"] == 3) & (table["g"] == 1)
    curve = table["t"][rows], table["survival"][rows]
    np.testing.assert_array_equal(curve, walk.survival(at={"K": 3, "g": 1}))
    assert list(exported(walk, "--field", "survival", "--over", "g,n")) == ["K", "t", "survival"]
    assert main(["export", "a.h5", "--field", "survival", "--field", "megno", "--force"]) == 2
    grid = {"axes": {"n": {"count": 9}}, "fixed": {"x": 0, "y": 0, "py": 0}, "solve": "px"}
    result = run(HENON_HEILES, grid | {"energy": "uniform(0.02, 0.1)"}, t_max=1, indicators=[])
    energies = result["initial_state"][:, 2] ** 2 / 2
    assert result.to_pandas()["energy"].to_numpy() == pytest.approx(energies)


def test_labelled_curves_share_an_axes(walk, capsys):
    _, ax = pyplot.subplots()
    for how in ("min", "max"):
        walk.plot("gain", over={"n": how}, at={"g": 1}, ax=ax, label=f"_{how}")
    assert legend_of(ax.figure) == ["_min", "_max"] and ax.get_title().startswith("g = 1")
    assert len({x.get_color() for x in ax.lines}) == 2 and ax.get_ylabel() == "gain"
    drawn(walk, "gain", label="a map")
    assert "label has no effect" in capsys.readouterr().err


def test_a_state_cannot_stand_in_for_the_grids_names(walk, capsys):
    Path("a.toml").write_text(walk.attrs["run"])
    assert main(["orbit", "a.toml", "--state", "1,0", "--no-plot"]) == 2
    assert "the grid's 'p0', which a state does not give" in capsys.readouterr().err
