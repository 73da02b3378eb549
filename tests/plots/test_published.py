"""The gallery's figures of papers, from its own run files, against theory, a fit and SciPy."""

import re
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import jv

import gpumap
from tests.support import ROOT

GALLERY = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")


def gallery_run(name, **changes):
    text = re.search(rf"```toml\n# {name}\.toml\n(.*?)```", GALLERY, re.DOTALL)[1]
    return gpumap.run(tomllib.loads(text), backend="cpu", progress=False, audit=False, **changes)


def test_diffusion_follows_the_theory_and_peaks_at_the_accelerator_modes():
    result = gallery_run("diffusion", axes={"K": [5.5, 22, 166]})
    strength, rate = result.axes["K"], result.reduce("D", "mean", "n")
    excess = rate / (1 - 2 * jv(2, strength) + 2 * jv(2, strength) ** 2)
    beyond = strength % (2 * np.pi)
    is_plain = (strength > 10) & (beyond > 1.5)
    assert abs(np.median(excess[is_plain]) - 1) < 0.02 and np.std(excess[is_plain]) < 0.1
    for mode in 2 * np.pi * np.arange(1, 4):
        near = abs(strength - mode) < np.pi
        assert mode < strength[near][rate[near].argmax()] < np.hypot(mode, 4)
        assert excess[near].max() > 2


@pytest.mark.slow
def test_scipys_orbits_swing_in_the_ratios_of_their_families():
    """Where k . frequency = 0, k . swings stays bounded. Otherwise it grows with the time."""
    result = gallery_run("families", shape=(50, 40))
    resonances, starts = result.resonances(7).reshape(-1, 3), result["initial_state"].reshape(-1, 6)
    is_regular = result["verdict"].ravel() == 0
    families, counts = np.unique(resonances[resonances.any(axis=1)], axis=0, return_counts=True)
    families = families[np.argsort(-counts)[:4]]
    weights = np.array([1, 0.9, 0.7]) ** -2

    def motion(_, state):
        place = state[:3]
        return np.r_[state[3:], -weights * place / (0.04 + weights @ place**2)]

    def swings(cell):
        planes = [lambda _, state, i=i: state[i] for i in range(3)]
        keys = {"method": "DOP853", "rtol": 1e-8, "atol": 1e-10, "events": planes}
        return [len(x) / 2 for x in solve_ivp(motion, (0, 2000), starts[cell], **keys).t_events]

    random = np.random.default_rng(0)
    for k in families:
        members = np.flatnonzero((resonances == k).all(axis=1) & is_regular)
        for cell in random.choice(members, 3, replace=False):
            assert abs(k @ swings(cell)) <= abs(k).sum() / 2, (k, cell)
    for cell in random.choice(np.flatnonzero(~resonances.any(axis=1) & is_regular), 6):
        assert (abs(families @ swings(cell)) > abs(families).sum(axis=1) / 2).all(), cell


@pytest.mark.slow
def test_the_limit_around_a_binary_is_holman_and_wiegerts():
    result = gallery_run("circumbinary", axes={"e": [0, 0.7, 8]})
    e, a, mu = result.axes["e"], result.axes["a"], 0.3
    survives = result.reduce("t_end", "min", "phase") > 0.999999 * 1e4 * 2 * np.pi
    fit = 1.6 + 5.1 * e - 2.22 * e**2 + 4.12 * mu - 4.27 * e * mu - 5.09 * mu**2
    fit += 4.61 * e**2 * mu**2
    limit = a[survives.argmax(axis=1)]
    assert limit == pytest.approx(fit, rel=0.1) and abs(np.mean(limit / fit) - 1) < 0.04


@pytest.mark.slow
def test_scipys_orbits_leave_the_open_system_as_the_curves_say():
    result = gallery_run("open", shape=(20, 20, 4))

    def motion(_, state):
        x, y, px, py = state
        return px, py, -x - 2 * x * y, -y - x * x + y * y

    def leaves(_, state):
        return state[0] ** 2 + state[1] ** 2 - 9

    leaves.terminal = True
    keys = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "events": leaves}
    for place, energy in enumerate(result.axes["energy"]):
        starts = result["initial_state"][:, :, place][result["status"][:, :, place] != 2]
        ends = np.array([solve_ivp(motion, (0, 401), x, **keys).t[-1] for x in starts])
        times, shares = result.survival(at={"energy": energy})
        expected = (ends > times[:, None] + 1e-3).mean(axis=1)
        # By t = 50 chaos has parted some of the two programs' orbits. Then only statistics agree.
        early = np.sort(ends[ends < 40])
        assert times[1 : len(early) + 1] == pytest.approx(early, abs=1e-3)
        assert shares[: len(early)] == pytest.approx(1 - np.arange(len(early)) / len(ends))
        pooled = (shares + expected) / 2
        assert (
            abs(shares - expected) <= 2.5 * np.sqrt(2 * pooled * (1 - pooled) / len(ends))
        ).all()
