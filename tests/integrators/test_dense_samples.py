"""dopri8 with its samples read off the dense output."""

import numpy as np
import pytest

import gpumap
from tests.support import assert_identical, run

DRIVEN = {
    "variables": ["x", "v"],
    "flow": ["v", "-sin(x) - 0.05*v + 0.3*cos(0.7*t) - 0.2*abs(x - 0.3)"],
    "events": {"over": "x < -2.5"},
}
STARTS = [[0.5, 0], [0, 0], [0.3, 1], [-2, -1.5]]
KEYS = {"dt": 0.01, "indicators": ["lyapunov", "megno", "fli", "rli"], "record_every": 0.37}


@pytest.mark.parametrize("t_max", [20.005, -9.0])
def test_it_is_chosen_for_fine_samples_and_changes_only_late_digits(backend, t_max):
    outputs = {"top": {"max": "x"}, "power": {"mean": "v^2"}}
    dense = run(DRIVEN, STARTS, t_max=t_max, outputs=outputs, backend=backend, **KEYS)
    assert dense.choices["sampling"].value == "dense"
    landing = run(
        DRIVEN,
        STARTS,
        t_max=t_max,
        outputs=outputs,
        integrator="dopri8",
        sampling="landing",
        **KEYS,
    )
    for name in (x for x in landing.fields if "rli" not in x):
        np.testing.assert_allclose(dense[name], landing[name], rtol=1e-8, atol=1e-9, err_msg=name)


def test_its_steps_are_fewer_than_the_samples():
    keys = {"t_max": 20, "step_limit": 600, "integrator": "dopri8"}
    ends = [
        run(DRIVEN, STARTS[:1], sampling=x, **keys | KEYS)["t_end"][0] for x in ("dense", "landing")
    ]
    assert ends[0] == 20 and ends[1] < 7


def test_it_is_not_chosen_where_a_step_spans_few_samples():
    assert "sampling" not in run(DRIVEN, STARTS, t_max=5, **KEYS | {"dt": 0.37}).choices


def test_an_extension_has_the_bits_of_a_straight_run(tmp_path):
    run(DRIVEN, STARTS, t_max=5, output=tmp_path / "a.h5", keep_state=True, **KEYS)
    extended = gpumap.extend(tmp_path / "a.h5", 12, progress=False)
    assert_identical(extended, run(DRIVEN, STARTS, t_max=12, **KEYS))
