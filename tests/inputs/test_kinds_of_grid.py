"""A kind of grid that is defined outside the package runs, resumes, extends and is drawn."""

from dataclasses import dataclass

import numpy as np
import pytest

import gpumap
from gpumap.inputs import grid
from gpumap.inputs.base_grid import Grid
from gpumap.settings import values
from tests.support import assert_identical, run

MODEL = {"name": "standard-map"}
RING = {"ring": {"radius": 0.5, "count": 12}, "fixed": {"K": 0.9}}


@dataclass(frozen=True, kw_only=True)
class Ring(Grid):
    """Points on a circle about (3, 0) in the first two variables."""

    radius: float
    count: int

    @property
    def given(self):
        return self.system.variables[:2]

    @property
    def axes(self):
        return {"angle": np.linspace(0, 2 * np.pi, self.count, endpoint=False)}

    def given_values(self, indices):
        angles = self.axes["angle"][indices]
        return dict(
            zip(self.given, (3 + self.radius * np.cos(angles), self.radius * np.sin(angles)))
        )

    @property
    def document(self):
        return {"ring": {"radius": self.radius, "count": self.count}} | self.shared_keys


def read_ring(table, system, folder):
    own = values.table(table["ring"], ["radius", "count"])
    ring = Ring(
        radius=values.positive(own["radius"]),
        count=values.count(own["count"], 1000),
        **grid.read_rules(table, system, system.variables[:2]),
    )
    return grid.checked(ring, "the ring")


@pytest.fixture(autouse=True)
def with_rings(monkeypatch):
    monkeypatch.setitem(grid.KINDS, "ring", grid.Kind(read_ring, "Points on a circle."))


def test_a_new_kind_gives_what_its_states_give_as_a_table():
    result = run(MODEL, RING, t_max=200)
    angles = result.axes["angle"]
    states = np.c_[3 + 0.5 * np.cos(angles), 0.5 * np.sin(angles)]
    assert len(angles) == 12
    assert_identical(result, run(MODEL, {"states": states, "fixed": {"K": 0.9}}, t_max=200))
    assert "12 completed" in result.summary() and result.check(6)
    assert result.plot("megno").axes[0].get_xlabel() == "x"


def test_a_new_kind_resumes_and_extends(monkeypatch, interrupt_after):
    straight = run(MODEL, RING, t_max=200)
    monkeypatch.setattr("gpumap.cpu.engine.CpuEngine.tile_size", lambda *_: 2)
    interrupt_after(tiles=1)
    options = {"t_max": 100, "output": "out.h5", "keep_state": True, "threads": 1}
    with pytest.raises(KeyboardInterrupt):
        run(MODEL, RING, **options)
    with pytest.raises(gpumap.InputError, match=r"differs in grid\.ring"):
        run(MODEL, RING | {"ring": {"radius": 0.4, "count": 12}}, **options)
    run(MODEL, RING, **options)
    assert_identical(gpumap.extend("out.h5", 200, progress=False), straight)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"states": [[1, 0]]}, "gives the cells; remove grid.ring"),
        ({"draws": 3}, "grid.draws belongs to a table"),
        ({"fixed": {"x": 0}}, "more than one of the ring, fixed and solve"),
    ],
)
def test_a_new_kind_gets_the_shared_refusals(keys, message):
    with pytest.raises(gpumap.InputError, match=message):
        run(MODEL, RING | keys, t_max=10)
