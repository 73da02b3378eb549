"""Frequency analysis, Birkhoff averages, FTLE and descriptors, against theory, NumPy and SciPy."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp, trapezoid
from scipy.optimize import minimize_scalar
from scipy.special import ellipk

import gpumap
from gpumap import InputError
from gpumap.api.sources import resolve
from gpumap.cpu.engine import CpuBatch
from gpumap.jobs.job import Job
from gpumap.observers.indicators.frequency.footprint import resonances
from tests.support import assert_identical, case, one_degree, run, shrunk, spring

ROTATION = {
    "map": ["cos(2*pi*nu)*x + sin(2*pi*nu)*px", "cos(2*pi*nu)*px - sin(2*pi*nu)*x"],
    "variables": ["x", "px"],
    "parameters": {"nu": 0.3},
}
PENDULUM = one_degree("p^2/2 - cos(q)")
STANDARD = {"name": "standard-map", "parameters": {"K": 0.6}}


def test_frequency_of_a_rotation(backend):
    tunes = [-0.49, -0.2, 0.0123, 0.25, 0.31415926, 0.499]
    grid = {"axes": {"nu": {"values": tunes}}, "fixed": {"x": 1e-9, "px": 0}}
    signals = [["x + 1e-8", "-px"], ["x"]]
    result = run(
        ROTATION,
        grid,
        t_max=4096,
        indicators=["frequency", "diffusion"],
        signals=signals,
        backend=backend,
    )
    np.testing.assert_allclose(result["frequency"][:, 0], tunes, rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        result["frequency"][[1, 3, 4], 1], [0.2, 0.25, 0.31415926], rtol=0, atol=1e-9
    )
    assert (result["diffusion"][[1, 3, 4]] < -9).all()


def pendulum_errors(window, t_max=None):
    swings = np.linspace(0.3, 2.5, 40)
    states = np.stack([swings, 0 * swings], axis=1)
    result = run(
        PENDULUM, states, t_max=t_max or window, window=window, dt=1, indicators=["frequency"]
    )
    return abs(result["frequency"][:, 0] - 1 / (4 * ellipk(np.sin(swings / 2) ** 2)))


def test_pendulum_has_its_elliptic_frequency_to_the_fourth_power_of_the_window():
    assert np.median(errors := pendulum_errors(2048)) < 1e-11 and errors.max() < 1e-9
    assert np.median(pendulum_errors(2048, t_max=-2048)) < 1e-11
    fall = np.median(pendulum_errors(100)) / np.median(pendulum_errors(1000))
    assert np.log10(fall) == pytest.approx(4, abs=0.4)


def henon_turns(state, turns):
    x, px, y, py = state
    rotations = np.exp(-2j * np.pi * np.array([0.168, 0.201]))
    for _ in range(turns):
        u, v = rotations * [x + 1j * (px + x * x - y * y), y + 1j * (py - 2 * x * y)]
        x, px, y, py = u.real, u.imag, v.real, v.imag
        yield np.conj([u, v])


def naff(signal):
    times = np.arange(len(signal))
    weights = np.sin(np.pi * (times + 0.5) / len(signal)) ** 2
    signal = weights * (signal - np.average(signal, weights=weights))
    guess = np.fft.fftfreq(8 * len(signal))[abs(np.fft.fft(signal, 8 * len(signal))).argmax()]
    depth = lambda x: -abs(signal @ np.exp(-2j * np.pi * (guess + x) * times))  # noqa: E731
    reach = 0.2 / len(signal)
    return guess + minimize_scalar(depth, bounds=(-reach, reach), options={"xatol": 1e-13}).x


@pytest.mark.parametrize("window", [8, 13, 37, 64, 65, 128, 200, 300])
def test_frequency_map_is_that_of_a_plain_naff(window):
    result = gpumap.run(shrunk("accelerator", 6), t_max=700, window=window, progress=False)
    regular = np.argwhere(gpumap.run(shrunk("accelerator", 6), progress=False)["diffusion"] < -6)
    for place in regular:
        turns = np.array(list(henon_turns(result["initial_state"][*place], 700))).T
        first, last = (
            np.array([naff(x[part]) for x in turns])
            for part in (slice(window), slice(-window, None))
        )
        np.testing.assert_allclose(result["frequency"][*place], first, atol=1e-8)
        assert 10 ** result["diffusion"][*place] == pytest.approx(
            np.hypot(*(first - last)), abs=1e-8
        )
    assert len(regular) > 10


def test_windows_do_not_depend_on_pauses_or_on_the_back_end(stand_in, monkeypatch):
    """After a pause, lanes stand at different rows of their windows."""
    stand_in()
    settings = {"t_max": 600, "window": 150, "progress": False, "threads": 1, "audit": False}
    whole = gpumap.run(shrunk("accelerator", 9), backend="cpu", **settings)
    assert_identical(whole, gpumap.run(shrunk("accelerator", 9), backend="cuda", **settings))
    advance = CpuBatch.advance
    monkeypatch.setattr(CpuBatch, "advance", lambda batch: advance(batch, 7))
    assert_identical(whole, gpumap.run(shrunk("accelerator", 9), backend="cpu", **settings))


def test_orbit_that_escapes_after_the_first_window_keeps_its_frequency():
    model = ROTATION | {"escape": "t > end", "parameters": {"nu": 0.3, "end": 0}}
    grid = {"axes": {"end": {"values": [50, 150, 250]}}, "fixed": {"x": 1, "px": 0}}
    result = run(model, grid, t_max=200, indicators=["frequency", "diffusion"])
    np.testing.assert_allclose(result["frequency"][:, 0], [np.nan, 0.3, 0.3], atol=1e-9)
    assert np.isnan(result["diffusion"]).tolist() == [True, True, False]


def test_aliasing_is_warned_of_and_avoided():
    settings = {"t_max": 300, "indicators": ["frequency"], "signals": [["q"]]}
    assert "aliases" in run(spring(k=25), [[1, 0]], dt=1, **settings).summary()
    escaping = run(spring(k=25) | {"escape": "t > 200"}, [[1, 0]], dt=1, **settings)
    assert escaping["event"] == 0 and "aliases" in escaping.summary()
    for k in (25, 1e4):
        result = run(spring(k=k), [[1, 0]], **settings)
        assert "warning" not in result.summary()
        assert result["frequency"][0, 0] == pytest.approx(k**0.5 / (2 * np.pi), rel=1e-8)


def standard_map_iterates(state, count):
    rows = [state]
    for _ in range(count):
        x, p = rows[-1]
        rows.append((x + p + 0.6 * np.sin(x), p + 0.6 * np.sin(x)))
    return np.array(rows)


def test_dig_and_ld_of_a_map_are_numpys(backend):
    states = [[3.0, 0.9], [1.0, 2.5]]
    result = run(
        STANDARD,
        states,
        t_max=120,
        indicators=["dig", "ld"],
        observable="cos(x) + p",
        ld_power=0.7,
        backend=backend,
    )
    s = np.arange(1, 60) / 60
    for state, digits, length in zip(states, result["dig"], result["ld"]):
        x, p = standard_map_iterates(state, 120).T
        halves = (
            np.average((np.cos(x) + p)[i + 1 : i + 60], weights=np.exp(-1 / (s * (1 - s))))
            for i in (0, 60)
        )
        assert digits == pytest.approx(-np.log10(abs(np.subtract(*halves))), abs=1e-6)
        assert length == pytest.approx((abs(np.diff([x, p])) ** 0.7).sum(), rel=1e-11)


@pytest.mark.parametrize("t_max", [6, -6])
def test_ld_of_a_flow_is_numpys(backend, t_max):
    result = gpumap.run(shrunk("duffing", 3), t_max=t_max, progress=False, backend=backend)
    field = lambda t, s: np.array([s[1], s[0] - s[0] ** 3 + 0.1 * np.sin(t)])  # noqa: E731
    times = np.linspace(0, t_max, 301)
    for state, ours in zip(result["initial_state"].reshape(-1, 2), result["ld"].flat):
        path = solve_ivp(field, (0, t_max), state, "DOP853", times, rtol=1e-12, atol=1e-14).y
        assert ours == pytest.approx(
            trapezoid(np.sqrt(abs(field(times, path))).sum(axis=0), dx=0.02), rel=1e-7
        )


def test_automatic_dt_resolves_the_descriptor():
    """Over whole turns, the mean of sqrt(|sin|) is 0.76276."""
    result = run(spring(k=1), [[1, 0]], t_max="4*pi", indicators=["ld"])
    assert result["ld"][0] == pytest.approx(8 * np.pi * 0.76276, rel=2e-3)


def gyre(t, state):
    a = 0.25 * np.sin(np.pi * t / 5)
    x, y = state[:2, None] + 1e-30j * state[2:].reshape(2, 2)  # A complex step differentiates.
    f, slope = a * x * x + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
    flow = (
        0.1
        * np.pi
        * np.array(
            [-np.sin(np.pi * f) * np.cos(np.pi * y), np.cos(np.pi * f) * np.sin(np.pi * y) * slope]
        )
    )
    return [*flow[:, 0].real, *(flow.imag.ravel() * 1e30)]


@pytest.mark.parametrize("t_max", [15, -15])
def test_ftle_is_scipys_largest_singular_value(backend, t_max):
    states = np.random.default_rng(0).random((8, 2)) * [2, 1]
    result = gpumap.run(
        "double-gyre",
        grid={"states": states},
        t_max=t_max,
        tolerance=1e-12,
        backend=backend,
        progress=False,
    )
    for state, ours in zip(states, result["ftle"]):
        end = solve_ivp(gyre, (0, t_max), [*state, 1, 0, 0, 1], "DOP853", rtol=1e-13, atol=1e-13).y[
            2:, -1
        ]
        assert ours == pytest.approx(np.log(np.linalg.norm(end.reshape(2, 2), 2)) / 15, abs=1e-9)


@pytest.mark.parametrize("others", [[], ["lyapunov"]])
def test_ftle_keeps_its_digits_on_a_long_run(others):
    """The cat map's matrix is symmetric, so the exponent is the same at all times."""
    model = {"map": ["2*x + y", "x + y"], "variables": ["x", "y"], "periods": {"x": 1, "y": 1}}
    result = run(model, [[0.1, 0.2]], t_max=1e5, indicators=["ftle", *others])
    assert result["ftle"][0] == pytest.approx(np.log((3 + 5**0.5) / 2), rel=1e-12)


def test_no_vector_is_integrated_where_none_is_needed():
    checked = resolve("henon-heiles", None, {"indicators": ["diffusion", "dig", "ld"]})
    assert Job.of(checked).design.vectors == 0


def test_extend_goes_on_or_says_that_it_starts_anew(capsys):
    settings = {"indicators": ["frequency", "ld", "ftle"], "window": 40}
    run(STANDARD, [[3, 1]], t_max=100, output="a.h5", keep_state=True, **settings)
    with h5py.File("a.h5") as file:
        assert "kept window" not in file["state"]
    longer = gpumap.extend("a.h5", 300, progress=False)
    assert_identical(longer, run(STANDARD, [[3, 1]], t_max=300, **settings))
    for name in ("dig", "diffusion"):
        run(STANDARD, [[3, 1]], t_max=100, output=f"{name}.h5", keep_state=True, indicators=[name])
        longer = gpumap.extend(f"{name}.h5", 300)
        assert f"{name} depends on where the run ends" in capsys.readouterr().err
        assert_identical(longer, run(STANDARD, [[3, 1]], t_max=300, indicators=[name]))


def test_resonance_lines():
    box = np.array([[0.15, 0.255], [0.18, 0.22]])
    assert {x[:3] for x in resonances(4, box, "map")} == {(1, -1, 0), (4, 0, 1)}


@pytest.mark.parametrize(
    ("preset", "field"), [("accelerator", "footprint"), ("duffing", "ld_gradient")]
)
def test_pictures(preset, field):
    result = gpumap.run(shrunk(preset, 8), progress=False)
    ax = result.plot(field, path="a.png", order=5).axes[0]
    assert ax.get_xlabel() == ("ν₁" if field == "footprint" else "x")
    assert gpumap.orbit(preset).plot(path="b.png").axes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"t_max": 9}, "8 samples or more"),
        ({"window": 60}, "more than the run's 100"),
        ({"signals": [["x", "p", "x"]]}, "real part"),
        ({"signals": [["z"]]}, "signal 1"),
        ({"ld_power": 0}, "above zero"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        run(STANDARD, [[3, 1]], **{"t_max": 100, "indicators": ["diffusion"]} | settings)


def test_wrapped_angles_and_a_transient(backend):
    """A pendulum that swings, and one that turns."""
    model, signals = PENDULUM | {"periods": {"q": "2*pi"}}, [["cos(q)", "sin(unwrapped(q))"]]
    settings = {"t_max": 520, "transient": 20, "indicators": ["frequency"], "backend": backend}
    swinging = run(model, [[1, 0]], **settings)["frequency"][0, 0]
    turning = run(model, [[0, 3]], signals=signals, **settings)["frequency"][0, 0]
    assert swinging == pytest.approx(1 / (4 * ellipk(np.sin(0.5) ** 2)), abs=1e-7)
    assert turning == pytest.approx(3 / (4 * ellipk(4 / 9)), abs=1e-7)


def test_too_few_cycles_and_one_line_in_two_signals_are_warned_of():
    slow = gpumap.run(case("slow-tune-wrong"), progress=False)
    assert slow["cause"].tolist() == [11, 11, 11, 0] and "under three cycles" in slow.summary()
    longer = gpumap.run(case("slow-tune-wrong"), t_max=60_000, progress=False)
    np.testing.assert_allclose(longer["frequency"][:, 0], longer.axes["Q"], rtol=1e-6)
    assert not longer["cause"].any()
    coupled = gpumap.run(case("coupled-tunes-coincide"), progress=False)
    assert coupled["cause"].tolist() == [12, 0] and "the same frequency" in coupled.summary()


@pytest.mark.parametrize("seed", range(3))
def test_random_tunes_in_any_units_are_right_or_have_a_cause(seed):
    random = np.random.default_rng(seed)
    turn = ["cos(2*pi*nu)*x + beta*sin(2*pi*nu)*px", "cos(2*pi*nu)*px - sin(2*pi*nu)*x/beta"]
    model = {"map": turn, "variables": ["x", "px"], "parameters": {"nu": 0, "beta": 1}}
    nu = random.choice([-1, 1], 2000) * 10 ** random.uniform(-4, -0.31, 2000)
    table = {"nu": nu, "beta": 10 ** random.uniform(-9, 9, 2000), "x": 1 + 0 * nu, "px": 0 * nu}
    result = run(model, {"states": table}, t_max=2048, indicators=["frequency"])
    trusted = result["cause"] == 0
    np.testing.assert_allclose(result["frequency"][trusted, 0], nu[trusted], rtol=1e-3)
    assert trusted[abs(nu) * 1024 > 3].all()


def test_a_default_window_grows_with_an_extension():
    grid, settings = [[3, 1], [2, 0.4]], {"indicators": ["frequency", "li"]}
    short = run(STANDARD, grid, t_max=40, output="a.h5", keep_state=True, **settings)
    straight = run(STANDARD, grid, t_max=4000, **settings)
    assert_identical(gpumap.run(short, t_max=4000, progress=False), straight)
    assert_identical(gpumap.extend("a.h5", 4000, progress=False), straight)
    assert "window = 2000" in straight.attrs["run"]
