"""Orbits end early only where that hides nothing."""

import pytest

import gpumap
from gpumap.inputs.runfile import read_run
from gpumap.status import Status
from tests.support import HENON_HEILES, case, run, section

DECAY = {"flow": ["-x"], "variables": ["x"], "periods": {"x": 7}}


@pytest.mark.parametrize(
    ("model", "settings", "exits"),
    [
        (HENON_HEILES, {}, True),
        (HENON_HEILES, {"outputs": {"top": {"max": "y"}}}, False),
        (HENON_HEILES, {"outputs": {"top": {"max": "y"}}, "early_exit": True}, True),
        (HENON_HEILES | {"escape": "y > 1"}, {}, False),
        (HENON_HEILES | {"events": {"top": "y > 1"}}, {}, False),
        (DECAY | {"escape": "x > 1"}, {"attractors": True}, True),
        (DECAY | {"escape": "unwrapped(x) > 100"}, {"attractors": True}, False),
        (DECAY, {"attractors": True, "outputs": {"m": {"mean": "x"}}}, False),
    ],
)
def test_the_default_follows_the_input(model, settings, exits):
    grid = {"states": [[0.5]]} if "flow" in model else section(2, 2)
    asked = read_run({"model": model, "grid": grid, "run": {"t_max": 9} | settings})
    assert asked.settings.early_exit == exits
    assert exits or "orbits go on" in asked.choices["early_exit"].reason
    assert read_run(asked.document).settings.early_exit == exits


@pytest.mark.slow
def test_field_lines_are_lost_as_without_indicators():
    source = case("dynamics/early-exit-hides-losses")
    whole, alone = (gpumap.run(source, progress=False, **x) for x in ({}, {"indicators": []}))
    lost = [(x["status"] == Status.ESCAPED).sum() for x in (whole, alone)]
    assert lost[0] == pytest.approx(lost[1], abs=6) and "warning" not in whole.summary()


def test_an_output_covers_the_whole_of_a_chaotic_orbit():
    model = {"map": ["3.9*x*(1 - x)"], "variables": ["x"]}
    result = run(model, [[0.3]], t_max=5000, outputs={"last": {"final": "t"}})
    assert result["last"][0] == 5000 and result["megno_t_sat"][0] < 500
