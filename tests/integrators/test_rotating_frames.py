"""The symplectic method in a rotating frame."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpumap
from gpumap.status import Status
from tests.support import assert_identical, run

PLANE = {"coordinates": ["x", "y"], "momenta": ["px", "py"]}
BAR = PLANE | {
    "hamiltonian": "(px^2 + py^2)/(2*m) - W*(x*py - y*px) + log(0.3 + x^2 + y^2/0.6)/2",
    "parameters": {"W": 0.5, "m": 1.3},
}
START = [0.3, 0.1, -0.2, 0.5]


def by_scipy(speed, t_max):
    def right_sides(_, state):
        x, y, px, py = state
        inverse = 1 / (0.3 + x * x + y * y / 0.6)
        forces = [speed * py - x * inverse, -speed * px - y / 0.6 * inverse]
        return [px / 1.3 + speed * y, py / 1.3 - speed * x, *forces]

    return solve_ivp(right_sides, (0, t_max), START, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


@pytest.mark.parametrize("t_max", [20.3, -20.3])
def test_orbits_and_vectors_are_right_for_each_speed_of_the_frame(backend, t_max):
    grid = {"axes": {"W": [-1, 1, 5]}, "fixed": dict(zip(["x", "y", "px", "py"], START))}
    result = run(BAR, grid, t_max=t_max, integrator="symplectic", backend=backend)
    expected = [by_scipy(speed, t_max) for speed in np.linspace(-1, 1, 5)]
    np.testing.assert_allclose(result["final_state"], expected, atol=1e-9)
    other = run(BAR, grid, t_max=t_max, integrator="dopri8")
    for name in ("ofli", "megno", "gali4"):
        np.testing.assert_allclose(result[name], other[name], rtol=1e-7)


def test_it_keeps_order_six():
    ends = [
        run(BAR, [START], t_max=20, integrator="symplectic", step=x)["final_state"]
        for x in (0.25, 0.125)
    ]
    coarse, fine = (abs(x - by_scipy(0.5, 20)).max() for x in ends)
    assert coarse / fine > 2**5.5


@pytest.mark.parametrize(
    "hamiltonian",
    [
        "((px + z)^2 + py^2 + (pz - x)^2)/2 + y^4 + x*y*z",
        "(px^2 + py^2 + pz^2)/2 + pz^4 + y*px - x*py + x^2 + y^2 + z^2 + 0.1*cos(t)*y*z",
    ],
    ids=["a magnetic field", "with time"],
)
def test_the_plane_is_found_however_it_is_written_and_events_end_on_it(hamiltonian):
    model = {"coordinates": ["x", "y", "z"], "momenta": ["px", "py", "pz"], "escape": "x < -0.2"}
    model |= {"hamiltonian": hamiltonian}
    starts = [[0.3, 0.1, 0.2, -0.4, 0.5, 0.3], [0.1, 0, 0, -0.6, 0, 0]]
    keys = {"t_max": 30, "indicators": "none", "outputs": {"top": {"max": "y"}}}
    ours = run(model, starts, integrator="symplectic", step=0.05, **keys)
    other = run(model, starts, integrator="dopri8", **keys)
    assert (ours["status"] == Status.ESCAPED).any()
    for name in ("t_end", "final_state", "top"):
        np.testing.assert_allclose(ours[name], other[name], atol=1e-6)


@pytest.mark.parametrize(
    "kinetic",
    [
        "px^2/2 + py^2 + y*px - x*py",
        "(px^2 + py^2)/2 + y*px + x*py",
        "(px^2 + py^2)/2 + y*px - (x - 0.1)*py",
        "(px^2 + py^2)/2 + (1 + x)*(y*px - x*py)",
        "(px^2 + py^2)/2 + cos(t)*(y*px - x*py)",
        "(px^2 + py^2)/2 + px^4 + y*px - x*py",
    ],
)
def test_a_drift_that_does_not_commute_with_a_rotation_is_refused(kinetic):
    model = PLANE | {"hamiltonian": f"{kinetic} + x^2 + y^4"}
    with pytest.raises(gpumap.InputError, match="symplectic needs a Hamiltonian"):
        run(model, [START], t_max=1, integrator="symplectic", step=0.1)


def test_an_extension_has_the_bits_of_a_straight_run(tmp_path):
    keys = {"integrator": "symplectic", "tolerance": 1e-8}
    starts = [START, [0.01, 0, 0, 0.1], [1, 0, 0, 1]]
    run(BAR, starts, t_max=10, output=tmp_path / "a.h5", keep_state=True, step=0.1, **keys)
    extended = gpumap.extend(tmp_path / "a.h5", 25, progress=False)
    assert_identical(extended, run(BAR, starts, t_max=25, step=0.1, **keys))
