"""Pictures: the right colour in the right place, and the explorer's controls."""

import time
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backend_bases import MouseEvent
from matplotlib.colors import to_hex

import gpumap
from gpumap.plots.colours import SPECIAL_COLOURS
from gpumap.plots.scale import colour_scale
from tests.support import HENON_HEILES, run, section, spring


@pytest.fixture(scope="module")
def mixed():
    grid = {"axes": {"y": [-0.6, 0.6, 12], "energy": [0.05, 0.25, 9]}, "fixed": {"x": 0, "py": 0}}
    return run(HENON_HEILES, grid | {"solve": "px"}, t_max=600, record_every=300)


def test_special_cells_have_their_own_colours_in_place(mixed):
    _, ax = pyplot.subplots()
    assert mixed.plot("gali4_t_sat", ax=ax) is ax.figure
    pixels = np.apply_along_axis(to_hex, 2, ax.images[0].get_array().data / 255).T
    status, times = mixed["status"], mixed["gali4_t_sat"]
    kinds = {
        "forbidden": status == 2,
        "escaped": status == 3,
        "not saturated": np.isnan(times) & (status < 2),
    }
    for name, cells in kinds.items():
        assert cells.any() and ((pixels == SPECIAL_COLOURS[name]) == cells).all(), name
    assert {text.get_text() for text in ax.get_legend().get_texts()} == set(kinds)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "energy")
    assert ax.get_xlim()[0] < -0.6 and ax.get_ylim()[1] > 0.25


def test_every_field_draws(mixed):
    for field in (*mixed.fields, "disagreement", "share"):
        (ax, *_) = mixed.plot(field).axes
        assert ax.images or ax.lines, field
        pyplot.close("all")


@pytest.mark.parametrize(
    ("suffix", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_formats(mixed, suffix, magic):
    mixed.plot("megno", path=f"figure.{suffix}", limits=(0, 4), cmap="viridis")
    assert Path(f"figure.{suffix}").read_bytes().startswith(magic)


def test_islands_and_sea_both_get_colours():
    x, y = np.mgrid[-1:1:80j, -1:1:80j]
    is_sea = x > 0.2
    sea = np.random.default_rng(0).uniform(5, 30, x.shape)
    values = np.where(is_sea, sea, 2 + 0.05 * np.sin(2 * x + y))
    norm, _ = colour_scale([values], [is_sea])
    assert np.ptp(np.quantile(norm(values[~is_sea]).data, [0.05, 0.95])) > 0.3
    assert np.ptp(np.quantile(norm(values[is_sea]).data, [0.05, 0.95])) > 0.3


@pytest.mark.parametrize("seed", range(40))
def test_a_bar_has_round_ticks_and_gives_no_colours_to_noise(seed):
    """A smooth well in a plateau that differs only by noise, as an amplitude of libration has."""
    random, (x, y) = np.random.default_rng(seed), np.mgrid[-1:1:60j, -1:1:70j]
    top, well = random.uniform(1, 10) * 10.0 ** random.integers(-9, 9), np.hypot(x, y) / 0.45
    noise = 10 ** random.uniform(-5, -2.5) * random.exponential(size=x.shape)
    values = top * np.where(well < 1, 0.1 + 0.85 * well, 1 - noise)
    norm, ticks = colour_scale([values], [None])
    assert all(float(f"{x:.2e}") == pytest.approx(x, rel=1e-12) for x in ticks)
    assert np.ptp(np.quantile(norm(values[well < 1]).data, [0.03, 0.97])) > 0.5


def test_a_figure_fits_a_journals_column_and_its_text_stays_text(mixed):
    assert mixed.plot("megno", path="a.pdf").get_figwidth() == 3.4
    assert (
        b"/FontFile2" in Path("a.pdf").read_bytes() and b"/Type3" not in Path("a.pdf").read_bytes()
    )
    mixed.plot("megno", path="a.svg")
    assert ">MEGNO</text>" in Path("a.svg").read_text()


def test_points_are_dark_enough_for_white_paper():
    states = np.random.default_rng(0).uniform(-0.4, 0.4, (400, 4))
    result = run(HENON_HEILES, states, t_max=600, record_every=300)
    for field in ("verdict", "megno"):
        colours = result.plot(field).axes[0].collections[0].get_facecolors()
        assert (colours[:, :3] @ [0.3, 0.59, 0.11]).max() < 0.75


def test_a_summary_says_whose_share_it_gives_and_counts_one_orbit(mixed):
    survivors = (mixed["status"] < 2).sum()
    assert f"undecided, of the {survivors} orbits that survived" in mixed.summary()
    Path("my_flow.toml").write_text(
        '[model]\nflow = ["-x"]\nvariables = ["x"]\n[grid]\nstates = [[1]]\n[run]\nt_max = 1'
    )
    single = gpumap.run("my_flow.toml", progress=False)
    assert "my_flow: 1 orbit to t = 1" in single.summary()
    assert single.plot().get_suptitle() == "my_flow, t = 1"


def test_galis_guide_line_knows_a_torus_of_lower_dimension():
    """On a periodic orbit, GALI2 falls as 1/t if both vectors change the energy. With only GALI, no
    message names MEGNO."""
    keys = {"t_max": 20000, "indicators": ["gali2"], "section": "py = 0", "deviations": "oblique"}
    periodic = gpumap.orbit("henon-heiles", [0, 0.4, 0, 0], **keys)
    labels = {line.get_label() for ax in periodic.plot().axes for line in ax.lines}
    assert "regular: t^-1, on a 1-torus" in labels
    coarse = run(HENON_HEILES, section(2, 2), t_max=600, dt=100, indicators=["gali4"])
    assert "megno" not in coarse.summary().lower()


def test_other_shapes_of_grid_and_titles_that_look_like_markup():
    settings = {"t_max": 5, "indicators": ["li", "megno"]}
    model = spring(k=1) | {"name": r"$\broken{ <b>"}
    cube = run(model, {"axes": {"q": [0, 1, 3], "k": [1, 3, 3], "p": [0, 1, 4]}}, **settings)
    assert "&lt;b&gt;" in cube._repr_html_()
    ax = cube.plot("li", at={"k": 3}).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("q", "p", "k = 3")
    line = cube.plot("megno", at={"k": 3, "q": 1}).axes[0].lines[0]
    assert (line.get_ydata() == cube["megno"][2, 2]).all()
    with pytest.raises(gpumap.InputError, match="outside"):
        cube.plot("li", at={"k": 30})
    assert (
        len(
            run(model, [[0, 1], [1, 0]], **settings).plot("li").axes[0].collections[0].get_offsets()
        )
        == 2
    )
    run(model, [[0, 1]], **settings).plot(path="single.png")


def test_negative_exponents_are_not_lost_to_a_logarithm():
    model = {"map": ["a*x"], "variables": ["x"], "parameters": {"a": 1}}
    result = run(model, {"axes": {"a": [0.5, 2, 4]}, "fixed": {"x": 1}}, t_max=5, indicators=["li"])
    assert result.plot("li").axes[0].lines[0].get_ydata() == pytest.approx(np.log([0.5, 1, 1.5, 2]))


def test_orbit_figure_sets_laws_beside_curves():
    labels = {}
    for name, state in {"regular": [0, 0.1, 0.45, 0.1], "chaotic": [0, 0.6, 0.14142, 0]}.items():
        figure = gpumap.orbit("henon-heiles", state, t_max=2000, backend="cpu").plot()
        labels[name] = {line.get_label() for ax in figure.axes for line in ax.lines}
    assert {"regular: t^-4", "regular: 2"} <= labels["regular"]
    assert not any("chaotic" in label for label in labels["regular"])
    assert any(label.startswith("chaotic: exp") for label in labels["chaotic"])


def test_explorer():
    result = run(HENON_HEILES, section(48, 12), t_max=200)
    explorer = gpumap.explore(result)
    portrait, canvas = explorer._portrait, explorer.figure.canvas

    def mouse(kind, point):
        event = MouseEvent(kind, canvas, *portrait.transData.transform(point), button=1)
        canvas.callbacks.process(kind, event)

    def wait_for(text):
        deadline = time.monotonic() + 120
        while text not in explorer._status.get_text():
            assert time.monotonic() < deadline, explorer._status.get_text()
            time.sleep(0.02)
            explorer._collect()

    cell = (result.axes["y"][30], result.axes["py"][4])
    mouse("button_press_event", cell)
    mouse("button_release_event", cell)
    wait_for("completed at t = 200")
    assert explorer._orbit.arrays["megno"] == pytest.approx(result["megno"][30, 4], abs=1e-6)
    explorer._choice.set_active(2)
    assert explorer._curves[0].get_ylabel() == "MEGNO"

    mouse("button_press_event", (0.05, 0.02))
    mouse("motion_notify_event", (0, 0))
    mouse("button_release_event", (0, -0.01))
    wait_for("48 x 12. ")
    assert portrait.get_xlim() == pytest.approx((0, 0.05), abs=2e-3)
    explorer._save()
    saved = gpumap.run("view-1.toml", progress=False)
    assert (saved["megno"] == explorer._store.read("megno")).all()
    explorer.back()
    assert portrait.get_xlim() == pytest.approx((-0.1, 0.1), abs=3e-3)
    explorer.close()
    with pytest.raises(gpumap.InputError, match="two axes"):
        gpumap.explore(run(HENON_HEILES, [[0, 0, 0.1, 0]], t_max=1))


def test_escaped_cells_show_their_descriptor_and_its_gradient():
    model = {"flow": ["x", "-y"], "variables": ["x", "y"], "escape": "x^2 > 4"}
    grid = {"axes": {"x": [-1, 1, 5], "y": [-1, 1, 5]}}
    result = gpumap.run({"model": model, "grid": grid}, t_max=3, indicators=["ld"], progress=False)
    assert (result["status"] == 3).sum() == 20
    for field in ("ld", "ld_gradient"):
        assert not result.plot(field, path="a.png").legends
