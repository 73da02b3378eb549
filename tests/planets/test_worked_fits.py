"""The manual's published systems, against their papers."""

import re
import tomllib

import numpy as np
import pytest

import gpumap
from gpumap.api.sources import resolve
from gpumap.formula.result_traits import result_traits
from tests.support import ROOT

PAGE = (ROOT / "docs" / "worked" / "published-planets.md").read_text(encoding="utf-8")
TRAPPIST, VELOCITIES, MOONS = map(tomllib.loads, re.findall("```toml\n(.*?)```", PAGE, re.DOTALL))


@pytest.mark.slow
def test_trappist_1_is_a_chain_of_resonances():
    result = gpumap.run(TRAPPIST, progress=False)
    assert result["status"] == 0 and "warning" not in result.summary()
    assert np.degrees([result[x] for x in ("bcd", "efg", "fgh")]).max() < 30


def test_the_other_convention_of_transits_turns_the_pericentres_round():
    model = {key: x for key, x in TRAPPIST["model"].items() if key != "transit_at"}
    assert "transit_at = 270" in result_traits(gpumap.Model(**model)._system).notices[0]
    star, *planets = model["bodies"]
    turned = [star, *(x | {"ecosw": -x["ecosw"], "esinw": -x["esinw"]} for x in planets)]
    ours, mirrored = (
        resolve(TRAPPIST | {"model": x}, None, {}).grid.cells(np.arange(1)).states
        for x in (TRAPPIST["model"], model | {"bodies": turned})
    )
    assert ours == pytest.approx(-mirrored, abs=1e-13)


def test_the_velocities_give_the_papers_masses_and_axes():
    run = resolve(VELOCITIES, {}, {})
    orbits, parameters = run.system.planets.orbits, run.grid.cells(np.arange(1)).parameters
    assert orbits.masses(parameters)[1:, 0] / 9.5459e-4 == pytest.approx([0.1872, 0.6579], rel=2e-3)
    assert orbits.sizes(parameters)[1:, 0] == pytest.approx([0.6813, 0.8972], rel=5e-4)


def test_the_fit_of_velocities_librates():
    result = gpumap.run(VELOCITIES, grid={}, progress=False)
    assert result["verdict"] == 0 and np.degrees(result["theta"]) == pytest.approx(85, abs=2)


@pytest.mark.slow
def test_moons_last_to_the_limits_of_domingos_winter_and_yokoyama():
    """Mon. Not. R. Astron. Soc. 373, 1227 (2006) has 0.4895 and 0.9309 Hill radii."""
    result = gpumap.run(MOONS, progress=False)
    last = [result.axes["f"][own == 0].max() for own in result["status"]]
    assert last == pytest.approx([0.4895, 0.9309], abs=0.05)
