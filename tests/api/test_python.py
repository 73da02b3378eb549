"""Python as people type it: it works, or an InputError says what to do."""

import io
from pathlib import Path

import matplotlib
import numpy as np
import pandas
import pytest
import sympy
from matplotlib import pyplot
from sympy.physics.mechanics import dynamicsymbols

import gpumap
from gpumap.inputs import grid, model, settings
from tests.support import HENON_HEILES, assert_identical, run, section


@pytest.fixture(scope="module")
def result():
    return run(HENON_HEILES, section(3, 2), t_max=4, record_every=2, keep_state=True)


def test_plots(result):
    figure, axes = pyplot.subplots(1, 2)
    assert result.plot(["megno", "ofli"], ax=axes, cmap=matplotlib.colormaps["viridis"]) is figure
    assert all(ax.images for ax in axes) and result.plot(ax=axes) is figure
    picture = io.BytesIO()
    assert len(result.plot(("megno", "verdict"), path=picture, dpi=np.int64(30)).axes) == 2
    assert picture.getvalue().startswith(b"\x89PNG")
    pyplot.close("all")


def test_results_as_files_and_sources(result):
    stream = io.BytesIO()
    result.save(stream)
    assert_identical(gpumap.load(stream), result)
    result.save(Path("out.h5"))
    keys = {
        "t_max": np.float32(8),
        "saturation": np.True_,
        "threads": np.int64(1),
        "progress": np.False_,
    }
    straight = gpumap.run("out.h5", **keys)
    assert_identical(gpumap.extend(result, np.array(8), progress=False), straight)
    assert gpumap.load("out.h5")["t_end"].max() == 4
    gpumap.extend(gpumap.load("out.h5"), 8, progress=False)
    assert_identical(gpumap.load("out.h5"), straight)


def test_sympy_as_mechanics_writes_it():
    theta, (x, y) = sympy.Symbol(r"\theta_{1}"), dynamicsymbols("x y")
    flow = gpumap.Model(
        flow=sympy.Matrix([y, -sympy.sin(x), x * theta]), variables=sympy.Matrix([x, y, theta])
    )
    assert flow.variables == ("x", "y", "theta_1")
    lagrangian = x.diff() ** 2 / 2 - sympy.Piecewise((x**2, x > 0), (-x, True))
    mechanical = gpumap.Model(lagrangian=lagrangian, coordinates=[x], velocities=[x.diff()])
    assert (
        mechanical.energy(sympy.Matrix([-3, 2])) == 5 and mechanical.energy(np.array([3, 2])) == 11
    )


JUNK = [
    None, True, -1, 0.5, np.nan, 10**400, 1j, "", "x\0", "a/b", b"x", [], [None], [[]], {}, {1: 2},
    {"y": []}, {1, 2}, object(), len, np.zeros(0), np.eye(2), np.array(["a"]), np.ma.masked,
    range(3), iter([]), sympy.Symbol("x"), sympy.eye(2), sympy.oo, io.StringIO(),
    pandas.DataFrame({"a": [1, 2]}), pandas.Series([1, 2]),
]  # fmt: skip


def entry_points(result):
    """Nothing here reaches a network: a scheduler is never given as text."""
    source = {"model": HENON_HEILES, "grid": section(2, 2), "run": {"t_max": 1, "backend": "cpu"}}
    plain = {"flow": ["-x"], "variables": ["x"]}
    yield from (gpumap.load, gpumap.explore, gpumap.Model, gpumap.run, result.save, result.summary)
    yield from (
        result.chaotic,
        result.chaotic_share_history,
        result.disagreement,
        result.__getitem__,
    )
    yield from (result.__contains__, result.check, gpumap.Model("quartic").energy)
    yield lambda x: gpumap.extend(x, 9)
    yield lambda x: gpumap.extend(result, x, progress=False)
    yield lambda x: gpumap.run(source, scheduler=0 if isinstance(x, str) else x, progress=False)
    for key in model.KEYS:
        yield lambda x, key=key: gpumap.Model(**plain | {key: x})
    for key in ("field", "ax", "path", "at", "x", "limits", "cmap", "thresholds", "dpi"):
        yield lambda x, key=key: result.plot(**{"field": "megno", key: x})
    for key in ("state", "at", "section", "direction", "bits"):
        yield lambda x, key=key: gpumap.orbit(source, indicators=[], **{key: x})
    for key in ("grid", "output", "force", "keep_state", "progress", *settings.DECLARED):
        yield lambda x, key=key: gpumap.run(source, **{"progress": False, key: x})
    for key in grid.KEYS:
        for base in (section(2, 2), {"states": [[0] * 4]}):
            yield lambda x, key=key, base=base: gpumap.run(
                source, grid=base | {key: x}, progress=False
            )


@pytest.mark.slow
def test_no_other_exception_leaves_the_public_interface(result):
    escaped = []
    for number, call in enumerate(entry_points(result)):
        for value in JUNK:
            try:
                call(value)
            except gpumap.InputError as error:
                assert "\n" not in str(error)
            except Exception as error:
                escaped.append(
                    (
                        number,
                        getattr(call, "__defaults__", call),
                        repr(value)[:30],
                        repr(error)[:90],
                    )
                )
        pyplot.close("all")
    assert not escaped, "\n".join(map(str, escaped))
