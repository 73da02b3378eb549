"""Which crossings a section takes: by direction, on angles, and where the orbit only grazes it."""

import math

import numpy as np
import pytest

import gpumap
from tests.support import (
    case,
    on_each_backend,
    one_degree,
    spring,
)


@on_each_backend(["auto"])
def test_section_direction(backend, integrator):
    def crossings(state, **keys):
        source = {"model": spring(k=1)}
        return gpumap.orbit(
            source, state, section="q = 0", t_max=13, indicators=[], backend=backend, **keys
        )

    upward = crossings([1, 0])
    assert upward.section_times == pytest.approx([1.5 * math.pi, 3.5 * math.pi], abs=1e-11)
    assert upward.section[0] == pytest.approx([0, 1], abs=1e-11)
    assert crossings([0, 1]).section_times == pytest.approx([2 * math.pi, 4 * math.pi], abs=1e-11)
    assert crossings([1, 0], direction=-1).section_times[0] == pytest.approx(math.pi / 2, abs=1e-11)


def test_sections_on_angles_and_on_mod(capsys):
    def count(name, section, **keys):
        return len(gpumap.orbit(case(name), section=section, indicators=[], **keys).section)

    for section in ("q1 = q2", "q1 = 0", "0 = q1", "mod(q1 - q2, 2*pi) = 0"):
        assert count("angle-section-loses-points", section) == 84
    assert count("angle-section-loses-points", "q1 = 0", direction=-1) == 0
    assert "has no point" in capsys.readouterr().err
    strobe = gpumap.orbit(case("strobe-section-empty"), section="mod(t, 2*pi) = 0", indicators=[])
    assert strobe.section_times == pytest.approx(math.tau * np.arange(1, 160), abs=1e-10)
    assert count("strobe-section-empty", "mod(t, 0.01) = 0.003", t_max=10) == 1000


def test_section_finds_grazes():
    source = {"model": one_degree("(p^2 + q^2)/2")}
    found = gpumap.orbit(source, [0, 1], section="q = 0.999999", t_max=30, indicators=[])
    assert found.section_times == pytest.approx(
        math.asin(0.999999) + math.tau * np.arange(5), abs=1e-8
    )
