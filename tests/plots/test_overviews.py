"""The overview of every kind of run has no empty panel, no data out of sight and no label on
another.

With GPUMAP_PICTURES set to a folder, the figures are kept there to be looked at.
"""

import os
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection, QuadMesh

import gpumap
from gpumap.inputs import library
from tests.support import HENON_HEILES, run, shrunk, slow

EVERY = "li lyapunov megno fli ofli rli sd ssn sali gali3 gali4 ftle ld"
REST = {"x": 0, "y": 0.1, "px": 0.3, "py": 0.1}
RANGES = {"y": [-0.4, 0.6, 14], "py": [-0.4, 0.4, 9], "px": [0.1, 0.4, 3]}
SHAPES = {
    "no axis": [list(REST.values())],
    **{
        name: {
            "axes": {x: RANGES[x] for x in axes},
            "fixed": {x: REST[x] for x in REST if x not in axes},
        }
        for name, axes in (("one", ["y"]), ("two", ["y", "py"]), ("three", list(RANGES)))
    },
    "table": np.random.default_rng(0).uniform(-0.35, 0.35, (60, 4)),
}
CONTENTS = {
    "defaults": {},
    "indicators": {"indicators": EVERY, "record_every": 100, "ssn_range": [-2, 2]},
    "frequencies": {"indicators": "frequency diffusion dig"},
    "outputs": {"outputs": {"highest": {"max": "y"}, "tiny": {"mean": "1e-9*x^2"}}},
    "section": {"section": "x = 0"},
}


def labels_of(figure):
    """Each visible text with its place. A legend counts as one."""
    found = [*figure.texts, *figure.legends]
    for ax in (x for own in figure.axes for x in (own, *own.child_axes)):
        found += [ax.title, *ax.texts, *filter(None, [ax.get_legend()])]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = (
                x
                for x in axis.get_major_ticks(len(axis.get_majorticklocs()))
                if low <= x.get_loc() <= high
            )
            found += [
                axis.label,
                axis.get_offset_text(),
                *(y for x in ticks for y in (x.label1, x.label2)),
            ]
    shown = (x for x in found if x.get_visible() and getattr(x, "get_text", lambda: "legend")())
    return [(x, x.get_window_extent().padded(-1)) for x in shown]


def faults_of_panel(ax, may_crop):
    points = [x.get_xydata() for x in ax.lines if x.get_transform() == ax.transData]
    clouds = [x for x in ax.collections if isinstance(x, PathCollection)]
    points += [
        np.array(x.get_offsets()) for x in clouds if x.get_offset_transform() == ax.transData
    ]
    points = np.concatenate([np.empty((0, 2)), *points])
    points = points[np.isfinite(points).all(axis=1)]
    pixels = [
        x.get_array()
        for x in (*ax.images, *ax.collections)
        if x in ax.images or isinstance(x, QuadMesh)
    ]
    if not (len(points) or ax.texts or any(np.ptp(x) > 0 for x in pixels)):
        yield "is empty"
    places = ax.transAxes.inverted().transform(ax.transData.transform(points))
    if len(points) and (abs(places - 0.5) > 0.501).any(axis=1).mean() > (0.1 if may_crop else 0):
        yield "has data outside its limits"
    if min(ax.bbox.size) < 1.1 * ax.figure.dpi:
        yield "is squeezed"


def check_overview(result, name):
    path = Path(os.environ.get("GPUMAP_PICTURES", "."), f"{name}.png")
    return check_figure(result.plot(path=path, dpi=100))


def check_figure(figure):
    FigureCanvasAgg(figure).draw()
    faults = [
        f"the panel {ax.get_title()!r}, {ax.get_ylabel()!r} {fault}"
        for ax in figure.axes
        # A footprint leaves out the few chaotic orbits, and an attractor may lie off the grid.
        for fault in faults_of_panel(ax, ax.get_title().startswith("resonances") or bool(ax.images))
    ]
    labels = labels_of(figure)
    faults += [f"{a} lies on {b}" for (a, x), (b, y) in combinations(labels, 2) if x.overlaps(y)]
    faults += [
        f"{x} is cut off" for x, box in labels if figure.bbox.count_contains(box.corners()) < 4
    ]
    assert not faults
    return figure


def pairs():
    """CI draws each shape and each content, and the slow tests all their pairs."""
    in_ci = [
        *zip(("two", "one", "table", "three", "no axis"), CONTENTS),
        ("no axis", "indicators"),
        ("two", "section"),
    ]
    return [x if x in in_ci else slow(*x) for x in product(SHAPES, CONTENTS)]


@pytest.mark.parametrize(("shape", "content"), pairs())
def test_every_shape_with_every_content(shape, content):
    result = run(HENON_HEILES, SHAPES[shape], t_max=600, **CONTENTS[content])
    figure = check_overview(result, f"{content} {shape}")
    if shape == "one":
        assert (
            len(
                {
                    ax.get_xlim()
                    for ax in figure.axes
                    if ax.get_xlabel() == "y" and ax.get_ylabel() != "py"
                }
            )
            == 1
        )


LEADS = {
    "duffing-basins": "attractor",
    "double-gyre": "FTLE",
    "exit-basins": "event",
    "rossler": "section",
}


@pytest.mark.parametrize("preset", [x if x in LEADS else slow(x) for x in library.preset_names()])
def test_presets_lead_with_what_they_are_for(preset):
    share = 1 if preset in LEADS else 0.2
    result = gpumap.run(shrunk(preset, 12, share), backend="cpu", progress=False)
    first, *_ = check_overview(result, preset).axes
    words = " ".join([first.get_title(), *(bar.get_ylabel() for bar in first.child_axes)])
    assert LEADS.get(preset, "") in words


def test_the_faults_are_found():
    figure = run(HENON_HEILES, SHAPES["one"], t_max=600).plot(["megno", "ofli"], path="a.png")
    first, second = figure.axes
    first.set_ylim(-2, -1)
    second.clear()
    assert list(faults_of_panel(first, False)) == ["has data outside its limits"]
    assert list(faults_of_panel(second, False)) == ["is empty"]
