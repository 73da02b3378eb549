"""Figures for a paper: slices on one scale, reductions, words, and pictures that do not mislead."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex, to_rgb
from matplotlib.text import Text

import gpumap
from gpumap.cli.main import main
from gpumap.plots import colours, periodic
from tests.plots.test_overviews import check_figure
from tests.support import HENON_HEILES, run, section, shrunk

ENERGIES = [0.03, 0.1, 0.14, 0.2]
LIGHTNESS = [0.3, 0.59, 0.11]
DRIFT = {"map": ["x + a"], "variables": ["x"], "parameters": {"a": 1}}


@pytest.fixture(scope="module")
def cube():
    axes = {"y": [-0.5, 0.7, 16], "py": [-0.5, 0.5, 11], "energy": {"values": ENERGIES}}
    grid = {"axes": axes, "fixed": {"x": 0}, "solve": "px"}
    return run(HENON_HEILES, grid, t_max=600, record_every=100)


def pixels(ax):
    return ax.images[0].get_array().data.swapaxes(0, 1)[..., :3] / 255


def bars(figure):
    axes = (x for own in figure.axes for x in (own, *own.child_axes))
    return [x._colorbar for x in axes if hasattr(x, "_colorbar")]


def words(artist):
    return {x.get_text() for x in artist.findobj(Text)}


def legend_of(figure):
    found = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    return [x.get_text() for legend in found for x in legend.get_texts()]


def assert_on_the_bars_scale(ax, bar, values):
    known = np.isfinite(values)
    expected = bar.cmap(bar.norm(values[known].clip(max=30)))[:, :3]
    assert abs(pixels(ax)[known] - expected).max() < 0.03


def test_slices_stand_side_by_side_on_one_bar(cube):
    figure = check_figure(cube.plot("megno", at={"energy": ENERGIES}, path="a.png"))
    (bar,) = bars(figure)
    assert [x.get_title() for x in figure.axes] == [f"energy = {x}" for x in ENERGIES]
    assert np.ptp([x.get_position().bounds[1:] for x in figure.axes], axis=0).max() < 1e-9
    for place, ax in enumerate(figure.axes):
        assert_on_the_bars_scale(ax, bar, cube["megno"][..., place])
    two = cube.plot(["megno", "event"], at={"energy": "0.1, max(0.14, 0)"}, path="a.png")
    assert len(check_figure(two).axes) == 4 and len(bars(two)) == 1


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_maps_on_the_users_axes_share_a_scale_and_no_legend_covers_them(cube, layout):
    figure, axes = pyplot.subplots(2, 2, layout=layout)
    for energy, ax in zip(ENERGIES, axes.flat):
        cube.plot("megno", at={"energy": energy}, ax=ax)
    figure.canvas.draw()
    for place, (ax, bar) in enumerate(zip(axes.flat, bars(figure), strict=True)):
        assert_on_the_bars_scale(ax, bars(figure)[0], cube["megno"][..., place])
        assert (bar.get_ticks() == bars(figure)[0].get_ticks()).all()
        legend = ax.get_legend().get_window_extent()
        assert not legend.overlaps(ax.bbox) and not legend.overlaps(ax.title.get_window_extent())
    figure, axes = pyplot.subplots(1, 4)
    assert len(bars(cube.plot("megno", at={"energy": ENERGIES}, ax=axes))) == 1


@pytest.mark.parametrize("field", ["megno", "ofli", "gali4"])
def test_regular_cells_are_dark_even_without_any_chaos(cube, field):
    is_regular = cube["verdict"][..., 0] == 0
    assert not cube.chaotic()[..., 0].any()
    ax = cube.plot(field, at={"energy": 0.03}, path="a.png").axes[0]
    assert (pixels(ax)[is_regular] @ LIGHTNESS).max() < 0.4


def test_a_sample_that_is_nearly_all_regular_looks_so():
    states = np.random.default_rng(0).normal([0, 0.1, 0.3, 0], 0.055, (400, 4))
    result = run(HENON_HEILES, states, t_max=1500, indicators=["megno"])
    assert 0 < result.chaotic_share() < 0.1
    shades = result.plot("megno", path="a.png").axes[0].collections[0].get_facecolors()[:, :3]
    assert np.quantile(shades[result["verdict"] == 0] @ LIGHTNESS, 0.95) < 0.2


def test_a_scale_of_both_signs_shows_zero():
    model = {"map": ["r*x*(1 - x)"], "variables": ["x"], "parameters": {"r": 3}}
    grid = {"axes": {"r": [3.4, 4, 60], "x": [0.2, 0.4, 3]}}
    result = run(model, grid, t_max=2000, indicators=["li"])
    figure = result.plot("li", path="a.png")
    assert 0 in bars(figure)[0].get_ticks()
    red, _, blue = np.moveaxis(pixels(figure.axes[0]), -1, 0)
    assert (blue > 3 * red)[result["li"] < -0.03].all() and (red > 0.5)[result["li"] > 0.4].all()


def test_formulas_are_fields_and_coordinates(cube):
    ax = cube.plot("megno - ofli", x="y^2", y="log10(gali4)", path="a.png").axes[0]
    expected = np.log10(cube["gali4"][..., 2]).ravel()
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1].filled(np.nan), expected)
    assert (ax.get_xlabel(), bars(ax.figure)[0].ax.get_ylabel()) == ("y^2", "megno - ofli")
    assert cube.plot("verdict", x="megno", y="gali4", path="a.png").axes[0].get_yscale() == "log"


def test_codes_against_one_coordinate_show_their_shares(cube):
    ax = cube.plot("verdict", x="y", path="a.png").axes[0]
    top, _, bottom = ax.patches[0].get_data()
    allowed = (cube["status"][..., 2] != 2).sum(axis=1)
    assert top - bottom == pytest.approx(
        (cube["verdict"][..., 2] == 0).sum(axis=1) / allowed.clip(1)
    )


def test_a_reduction_is_drawn_as_a_map_or_a_line(cube, capsys):
    figure = cube.plot("megno", over={"energy": "max"}, path="a.png")
    assert "some escaped cells have no value of megno" in capsys.readouterr().err
    assert figure.axes[0].get_title() == "max over energy"
    assert_on_the_bars_scale(figure.axes[0], bars(figure)[0], cube.reduce("megno", "max", "energy"))
    line = cube.plot("t_end", over={"y": "min", "py": "median"}, path="a.png").axes[0].lines[0]
    expected = np.nanmedian(cube.reduce("t_end", "min", "y"), axis=0)
    assert line.get_ydata() == pytest.approx(expected)


@pytest.mark.parametrize("share", ["chaotic_share", "unstable_share"])
def test_a_share_has_the_undecided_cells_as_a_band(cube, share):
    ax = cube.plot(share, over="y,py", path="a.png").axes[0]
    expected = getattr(cube, share)(over=["y", "py"])
    assert ax.lines[0].get_ydata() == pytest.approx(expected)
    counted = cube["verdict"] >= 0 if share == "chaotic_share" else cube["status"] != 2
    width = (cube["verdict"] == 2).sum(axis=(0, 1)) / counted.sum(axis=(0, 1))
    corners = ax.collections[0].get_paths()[0].vertices
    tops = [corners[corners[:, 0] == x, 1].max() for x in ENERGIES]
    assert width.any() and tops == pytest.approx(expected + width)
    assert cube.plot(share, path="a.png").axes[0].lines[0].get_ydata() == pytest.approx(expected)
    assert cube.plot(share, over="py", path="a.png").axes[0].collections


def test_a_histogram_counts_each_verdict(cube):
    ax = check_figure(cube.plot("gali4", histogram=True, path="a.png")).axes[0]
    counts = [(x.get_data().values - x.get_data().baseline).sum() for x in ax.patches]
    assert dict(zip(legend_of(ax.figure), counts)) == {
        name: (cube["verdict"] == code).sum()
        for code, name in enumerate(["regular", "chaotic", "undecided"])
    }
    assert ax.get_xlabel() == "log₁₀ GALI₄"


def test_survival_curves_and_histories(cube):
    ax = check_figure(cube.plot("survival", path="a.png")).axes[0]
    np.testing.assert_array_equal(ax.lines[3].get_data(), cube.survival(at={"energy": 0.2}))
    assert legend_of(ax.figure) == [f"energy = {x}" for x in ENERGIES]
    ax = cube.plot("gali4", x="t", at={"energy": 0.14}, path="a.png").axes[0]
    curves = cube["gali4_history"][:, :, 2].reshape(-1, 6)
    np.testing.assert_array_equal([x.get_ydata() for x in ax.lines], curves)
    assert ax.get_yscale() == "log" and {"regular", "chaotic"} <= set(legend_of(ax.figure))
    ax = cube.plot("megno_history", over="y,py,energy", path="a.png").axes[0]
    mean = np.nanmean(cube["megno_history"], axis=(0, 1, 2))
    assert ax.lines[0].get_ydata() == pytest.approx(mean)


def test_the_users_words_are_text_and_only_labels_are_mathtext(capsys):
    labels = {"a": r"$\alpha$", "x": "cost in $", "top": r"$x_\mathrm{max}$", "b": r"$\broken{$"}
    model = DRIFT | {"labels": labels | {"typo": "?"}, "events": {"_gone": "x > 4"}}
    axes = {"x": [0, 1, 3], "a": [0, 2, 3], "b": [0, 1, 2]}
    result = run(model, {"axes": axes}, t_max=3, outputs={"top": {"max": "x + b"}}, indicators=[])
    assert "model.labels: nothing is called 'typo'" in result.summary()
    figure = result.plot("top", at={"x": 0}, mark=(1, 0.5, "$a$"), path="a.svg")
    ax = figure.axes[0]
    mathtext = {x.get_text() for x in figure.findobj(Text) if x.get_parse_math()}
    assert {r"$\alpha$", r"$x_\mathrm{max}$"} <= mathtext and "$a$" not in mathtext
    assert ax.get_ylabel() == r"$\broken{$" and "is no mathtext" in capsys.readouterr().err
    assert ax.get_title().startswith("cost in $ = 0") and ax.lines[0].get_xydata().tolist() == [
        [1, 0.5]
    ]
    title = result.plot("t_end", at={"x": 0, "a": 2}, path="a.png").axes[0].title
    assert title.get_text() == r"cost in \$ = 0, $\alpha$ = 2" and title.get_parse_math()
    assert "_gone" in legend_of(result.plot("event", path="a.png"))
    keys = {"title": "$1 or $2", "xlabel": "", "ylabel": "_$y$", "legend": False, "colorbar": False}
    figure = result.plot("t_end", **keys, path="a.svg")
    assert not (legend_of(figure) or bars(figure) or figure.get_suptitle())
    assert figure.axes[0].get_xlabel() == ""
    assert ">$1 or $2<" in Path("a.svg").read_text() and ">_$y$<" in Path("a.svg").read_text()


def test_the_command_line(cube, capsys, monkeypatch):
    cube.save("a.h5")
    saved = []
    monkeypatch.setattr("gpumap.plots.layout.PictureFile.save", lambda _, x: saved.append(x))

    def plot(*flags):
        return main(["plot", "a.h5", *flags]), capsys.readouterr().err

    marks = ["--mark", "-0.1", "0", "best fit", "--mark", "0.2", "0.1"]
    assert plot("--field", "megno", "--at", "energy=0.1,0.2", *marks, "--title", "")[0] == 0
    assert (
        len(saved[-1].axes) == 2 and "best fit" in words(saved[-1]) and not saved[-1].get_suptitle()
    )
    _, said = plot("--field", "chaotic_share", "--over", "y,py", "--color", "red", "--no-legend")
    assert to_hex(saved[-1].axes[0].lines[0].get_color()) == "#ff0000" and "no effect" not in said
    _, said = plot("--field", "megno", "--histogram", "--x", "y", "--cmap", "viridis")
    assert "--x has no effect" in said and "--cmap has no effect" in said
    _, said = plot("--field", "t_end", "--over", "energy=min", "--at", "energy=0.1", "--color", "r")
    assert "at energy has no effect" in said and "--color has no effect" in said
    for flags, message in [
        (["--field", "log10(gail4)"], "did you mean 'gali4'"),
        (["--field", "megno", "--over", "enrgy=min"], "did you mean 'energy'"),
        (["--field", "megno", "--at", "enrgy=1,2"], "did you mean 'energy'"),
        (["--field", "megno", "--x", "mengo"], "did you mean 'megno'"),
        (["--field", "survivl"], "did you mean 'survival'"),
        (["--field", "megno", "--over", "y,py,energy"], "leave one axis"),
        (["--field", "megno", "--mark", "1"], "expected x, y"),
        (["--field", "megno", "--color", "rde"], "unknown colour"),
    ]:
        status, said = plot(*flags)
        assert status == 2 and message in said, flags


def test_an_output_named_like_a_new_field_wins():
    outputs = {"survival": {"final": "x"}}
    result = run(DRIFT | {"escape": "x > 2"}, {"axes": {"x": [-3, 0, 4]}}, t_max=3, outputs=outputs)
    assert result.plot("survival", path="a.png").axes[0].get_ylabel() == "survival"
    assert result.plot("survival_", path="a.png").axes[0].get_ylabel() == "surviving share"


@pytest.mark.parametrize("field", ["swing", "swing/deg"])
def test_a_destroyed_system_is_not_painted_as_librating(field):
    model = DRIFT | {"escape": "x > 1"}
    grid = {"axes": {"x": [0, 0.5, 3], "a": [0, 0.5, 4]}}
    result = run(model, grid, t_max=4, indicators=[], outputs={"swing": {"libration": "x"}})
    shown = np.apply_along_axis(to_hex, 2, pixels(result.plot(field, path="a.png").axes[0]))
    assert ((shown == colours.SPECIAL_COLOURS["escaped"]) == (result["status"] == 3)).all()


def test_the_overview_pairs_an_indicator_with_its_saturation_time(cube):
    axes = cube.plot(path="a.png").axes
    labels = ["".join(x.get_ylabel() for x in ax.child_axes) for ax in axes]
    for name in ("OFLI", "MEGNO"):
        left, right = (axes[labels.index(x)] for x in (name, f"log₁₀ {name} saturation time"))
        assert left.get_position().y0 == right.get_position().y0


def test_the_overviews_of_stars_and_of_a_spectrum():
    states = np.random.default_rng(0).normal([8, 0, 0, 0, 200, 0], [1] * 3 + [40] * 3, (30, 6))
    figure = run({"name": "milky-way"}, states, t_max=3, indicators=["megno"]).plot(path="a.png")
    assert figure.get_suptitle().endswith("t = 2.93 Gyr")
    assert [x.get_xlabel()[:5] for x in figure.axes] == ["Lz [k", "MEGNO"]
    rates = np.linspace(0.2, -0.5, 9)
    model = {
        "flow": [f"{x}*x{i}" for i, x in enumerate(rates)],
        "variables": [f"x{i}" for i in range(9)],
    }
    result = run(model, [[0] * 9], t_max=200, indicators=["lyapunov"], deviations="canonical")
    assert result.plot(path="a.png").axes[0].lines[0].get_ydata() == pytest.approx(rates)


def test_a_section_over_a_map_and_in_defined_coordinates():
    model = HENON_HEILES | {"define": {"action": "(y^2 + py^2)/2"}}
    result = run(model, section(4, 3), t_max=600, section=True, indicators=["megno"])
    points = result["section"][np.isfinite(result["section"][..., 0])]
    lines = result.plot("section", x="atan2(py, y)", y="action", path="a.png").axes[0].lines
    drawn = np.concatenate([x.get_ydata() for x in lines])
    assert np.sort(drawn) == pytest.approx(np.sort(points[:, 1] ** 2 + points[:, 3] ** 2) / 2)
    _, ax = pyplot.subplots()
    result.plot("megno", ax=ax)
    box = ax.axis()
    result.plot("section", ax=ax)
    assert ax.axis() == box and len(ax.lines[-1].get_xdata())
    below = pixels(ax)[result["verdict"] == 0] @ LIGHTNESS
    assert np.dot(to_rgb(ax.lines[-1].get_color()), LIGHTNESS) > np.median(below) + 0.4


def test_periodic_orbits_have_colours_of_their_own():
    own = [x[1] for x in (*periodic._MARKS.values(), *periodic._CURVES.values())]
    cells = [colours.SPECIAL_COLOURS[x] for x in ("escaped", "forbidden", "failed")]
    gaps = [np.subtract(to_rgb(x), to_rgb(y)) for x in own for y in cells]
    assert np.linalg.norm(gaps, axis=1).min() > 0.35


def test_a_footprint_names_its_lines_and_shows_the_tunes_as_they_are_quoted():
    ring = shrunk("accelerator", 12, 0.5)
    result = gpumap.run(ring, parameters={"Qx": 3.8, "Qy": 2.31}, progress=False, audit=False)
    ax = check_figure(result.plot("footprint", order=8, path="a.png")).axes[0]
    assert np.mean(ax.get_xlim()) == pytest.approx(0.8, abs=0.03)
    assert "5ν₁=4" in words(ax) and ax.collections[0].get_sizes().max() < 5


def test_orbits_share_a_panel_and_an_orbit_shows_its_angle():
    outputs = {"angle": {"libration": "pi + x"}, "top": {"max": "y", "history": True}}
    keys = {"t_max": 200, "outputs": outputs, "indicators": ["megno"]}
    first, second = (gpumap.orbit("henon-heiles", [0, y, 0.3, 0], **keys) for y in (0.1, 0.2))
    _, ax = pyplot.subplots()
    first.plot("megno", ax=ax, label="_inner")
    assert second.plot("megno", ax=ax, label="$outer$") is ax.figure
    assert legend_of(ax.figure) == ["_inner", "$outer$"]
    assert (ax.lines[1].get_ydata() == second.curves["megno"]).all()
    assert len({x.get_color() for x in ax.lines}) == len(ax.lines) == 2
    panels = {x.get_ylabel(): x for x in first.plot(path="a.png").axes}
    assert "S(s)" not in panels and "top" in panels
    assert panels["pi + x"].lines[0].get_ydata() == pytest.approx(np.pi + first.path[:, 0])
    with pytest.raises(gpumap.InputError, match="did you mean 'megno'"):
        first.plot("mengo")
    assert main(["orbit", "henon-heiles", "--t-max", "50", "--field", "section"]) == 0


def test_all_galis_of_an_orbit_name_one_torus():
    """Two of four uncoupled quartic oscillators are at rest in their harmonic wells."""
    names = range(4)
    model = {
        "hamiltonian": "+".join(f"p{i}^2/2 + {1 + i**0.5}*q{i}^2/2 + q{i}^4" for i in names),
        "coordinates": [f"q{i}" for i in names],
        "momenta": [f"p{i}" for i in names],
    }
    keys = {"t_max": 5000, "indicators": "gali2 gali3 gali5 gali7"}
    figure = gpumap.orbit({"model": model}, [0.6, 0.5, 0, 0, 0, 0, 0, 0], **keys).plot(path="a.png")
    named = [x.rpartition(" ")[2] for x in legend_of(figure) if "torus" in x]
    assert named == ["2-torus"] * 4
