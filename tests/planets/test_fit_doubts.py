"""Published numbers that mean something else in the paper are warned of, and others are not."""

import pytest

import gpumap

UNITS = {"length": "au", "time": "day", "mass": "Msun", "angle": "deg"}
B, C = {"name": "b", "m": 1e-4, "P": 10}, {"name": "c", "m": 1e-4, "P": 100}
MOON = {"name": "moon", "primary": "c", "a": 0.002}
COMPANION = {"name": "B", "m": 0.3, "P": 10}


def run(*bodies, **keys):
    model = gpumap.Model(units=UNITS, parameters={"O": 0}, bodies=[{"name": "A", "m": 1}, *bodies])
    return gpumap.run(model, **{"t_max": 1} | keys, indicators=[], progress=False)


@pytest.mark.parametrize(
    ("words", "doubtful", "sound"),
    [
        ("against the motion", [B | {"inc": 90.3, "l": 92}], [B | {"inc": 90, "l": 92}]),
        ("against the motion", [B | {"inc": 162, "pomega": 9}], [B | {"inc": 162, "omega": 9}]),
        ("missing inc", [B | {"inc": 87, "T_transit": 1}, C], [B | {"inc": 87}, C]),
        ("missing inc", [C | {"inc": 89}, MOON], [C | {"inc": 89}, MOON | {"inc": 0}]),
        ("is lighter than", [B | {"m": 4.45}, C], [B | {"m": "4.45*Msun"}, C]),
        (
            "several heavy bodies",
            [COMPANION, {"name": "c", "K": "5*metre/s", "P": 200}],
            [B, {"name": "c", "K": "5*metre/s", "P": 200}],
        ),
        ("centre of mass has", [C | {"m": 1}, MOON | {"m": 1}], [C, MOON | {"m": 1e-6}]),
        (
            "count all dates alike",
            [B | {"T_transit": 1}, C | {"T_transit": 2455000}],
            [B | {"T_transit": 1}, C | {"T_transit": 140}],
        ),
    ],
)
def test_the_warning_comes_where_it_is_due(words, doubtful, sound):
    assert words in run(*doubtful).summary()
    assert words not in run(*sound).summary()


def test_an_orbit_that_is_edge_on_keeps_its_longitude_at_every_node():
    body = B | {"e": 0.1, "inc": 90, "Omega": "O", "omega": 40, "l": 100}
    result = run(body, grid={"axes": {"O": [0, 330, 12]}}, outputs={"l": {"initial": "b.l/deg"}})
    assert result["l"] == pytest.approx([100] * 12)
