"""The presets that end in events, against SciPy on equations written out by hand."""

import numpy as np
from scipy.integrate import solve_ivp

import gpumap
from tests.support import shrunk


def first_event(field, state, margins, t_max):
    events = [lambda t, s, margin=margin: margin(s) for margin in margins]
    for event in events:
        event.terminal = True
    return solve_ivp(
        field, (0, t_max), state, "DOP853", events=events, rtol=1e-12, atol=1e-12, max_step=0.02
    )


def double_pendulum(t, state):
    a, b, wa, wb = state
    c, s = np.cos(a - b), np.sin(a - b)
    forces = [-s * wb**2 - 2 * 9.81 * np.sin(a), s * wa**2 - 9.81 * np.sin(b)]
    return [wa, wb, *np.linalg.solve([[2, c], [c, 1]], forces)]


def test_flips(backend):
    result = gpumap.run(shrunk("double-pendulum", 5), t_max=4, progress=False, backend=backend)
    margins = [lambda s: abs(s[0]) - np.pi, lambda s: abs(s[1]) - np.pi]
    for place in np.ndindex(5, 5):
        found = first_event(double_pendulum, result["initial_state"][place], margins, 4)
        assert result["event"][place] == next((i for i in (0, 1) if len(found.t_events[i])), -1)
        np.testing.assert_allclose(result["t_end"][place], found.t[-1], rtol=1e-6)
    assert set(result["event"].flat) == {-1, 0, 1}


def test_exits(backend):
    def field(t, state):
        x, y, px, py = state
        return [px, py, -x - 2 * x * y, -y - x * x + y * y]

    result = gpumap.run(shrunk("exit-basins", 7), t_max=25, progress=False, backend=backend)
    for place in map(tuple, np.argwhere(result["status"] != 2)):
        found = first_event(
            field, result["initial_state"][place], [lambda s: np.hypot(*s[:2]) - 3], 25
        )
        x, y = found.y[:2, -1]
        assert result["event"][place] == (-1 if not found.status else 0 if y > 0 else 1 + (x > 0))
        np.testing.assert_allclose(result["t_end"][place], found.t[-1], rtol=1e-8)
    assert {0, 1, 2} <= set(result["event"].flat)


def test_a_start_at_rest_between_equal_magnets_ends():
    document = shrunk("magnetic-pendulum", 2, 0.1)
    document["grid"]["axes"] = {"x": [-1, 1, 3], "y": [-1, 1, 3]}
    assert not gpumap.run(document, step_limit=5000, progress=False)["cause"].any()
