"""An output's history holds what runs that end at those times give."""

import numpy as np
import pytest

import gpumap
from tests.support import HENON_HEILES, assert_identical, run, section, slow, spring

STARTS = [[0, 1], [1, 0.3], [0.2, -2]]
OUTPUTS = {
    "top": {"max": "q"},
    "average": {"mean": "q^2"},
    "last": {"final": "q"},
    "sampled": {"integral": "p", "over": "samples"},
    "swing": {"libration": "q"},
    "crossed": {"mean": "t", "over": "section"},
    "arc": {"libration": "t", "over": "section"},
}


def with_history(outputs):
    return {name: output | {"history": True} for name, output in outputs.items()}


def assert_as_shorter_runs(model, grid, outputs, tolerance=1e-9, **keys):
    whole = run(model, grid, outputs=with_history(outputs), **keys)
    for place, time in enumerate(whole.axes["time"]):
        short = run(model, grid, outputs=with_history(outputs), **keys | {"t_max": time})
        for name in outputs:
            found = whole[f"{name}_history"][..., place]
            np.testing.assert_allclose(found, short[name], 0, tolerance, err_msg=f"{name} {time}")
    return whole


@pytest.mark.parametrize(
    ("backend", "method"),
    [
        ("cpu", {"integrator": "taylor"}),
        ("cpu", {"integrator": "symplectic", "step": 0.05}),
        slow("cpu", {"integrator": "dopri8", "sampling": "landing"}),
        slow("cpu", {"integrator": "dopri8", "sampling": "dense"}),
        slow("cpu", {"integrator": "bulirsch-stoer", "transient": 1}),
        slow("cpu", {"integrator": "taylor", "t_start": 20}),
        slow("cuda", {"integrator": "taylor"}),
    ],
    indirect=["backend"],
)
def test_flows(backend, method):
    """The recorded times lie closer than Taylor's steps."""
    keys = {"t_max": 9.1, "record_every": 0.5, "indicators": [], "backend": backend} | method
    outputs = {name: {**x, "over": x.get("over", "orbit")} for name, x in OUTPUTS.items()}
    whole = assert_as_shorter_runs(spring(k=1), STARTS, outputs, section="p = 0", dt=0.25, **keys)
    if not {"transient", "t_start"} & method.keys():
        t = whole.axes["time"]
        assert whole["top_history"][0] == pytest.approx(np.sin(t.clip(max=np.pi / 2)), abs=1e-6)
        exact = 0.5 - np.sin(2 * t) / (4 * t)
        assert whole["average_history"][0] == pytest.approx(exact, abs=1e-6)


def test_a_map_with_angles_exits_and_a_section(backend):
    model = {
        "map": ["x + p - 0.5*sin(x)", "p - 0.5*sin(x)"],
        "variables": ["x", "p"],
        "periods": {"x": "2*pi"},
        "escape": "unwrapped(x) > 20",
    }
    outputs = {
        "low": {"min": "x"},
        "sum": {"integral": "p"},
        "rare": {"max": "t", "over": "section"},
    }
    keys = {"t_max": 20, "record_every": 2, "transient": 2, "section": {"every": 3}}
    starts = [[0.3, 0], [0, 2.5], [0, 3]]
    whole = assert_as_shorter_runs(
        model, starts, outputs, 0, **keys, backend=backend, indicators=[]
    )
    assert whole["status"].tolist() == [0, 3, 3] and whole["low_history"][0, -1] < 0


def test_it_goes_on_after_saturation_and_extends_and_is_checked():
    outputs = with_history({"top": {"max": "y"}, "last": {"final": "t"}})
    keys = {"record_every": 50, "indicators": ["megno"], "saturation": {"megno": 1}}
    keys |= {"outputs": outputs, "integrator": "taylor"}
    whole = run(HENON_HEILES, section(3, 2), t_max=300, **keys)
    assert (whole["megno_t_sat"] < 200).all()
    assert (whole["last_history"] == whole.axes["time"]).all()
    run(HENON_HEILES, section(3, 2), t_max=120, **keys, output="a.h5", keep_state=True)
    assert_identical(gpumap.extend("a.h5", t_max=300, progress=False), whole)
    assert "not tested" not in str(whole.check(6))


def test_it_needs_record_every_and_yields_its_name():
    model = {"map": ["x + 1"], "variables": ["x"]}
    outputs = {"a": {"final": "x", "history": True}, "a_history": {"initial": "x"}}
    with pytest.raises(gpumap.InputError, match=r"history = true needs run\.record_every"):
        run(model, [[0]], t_max=4, outputs=outputs)
    result = run(model, [[5]], t_max=4, record_every=2, outputs=outputs, indicators=[])
    assert result["a_history"] == 5 and result["a_history_"].tolist() == [[7, 9]]
