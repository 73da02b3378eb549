"""Run files of a size that tests and benchmarks can afford."""

import tomllib
from pathlib import Path

from gpumap.inputs import library
from gpumap.inputs.model import read_system
from gpumap.settings import values

USERS_FILES = ("well", "pendulums", "bar", "spectra", "resonance")
"""Ordinary run files, with every setting at its default."""
VAN_DER_POL = {
    "variables": ["x", "y"],
    "flow": ["y", "mu*(1 - x^2)*y - x"],
    "parameters": {"mu": 1000},
}
OREGONATOR = {
    "variables": ["a", "b", "c"],
    "flow": ["77.27*(b + a*(1 - 8.375e-6*a - b))", "(c - (1 + a)*b)/77.27", "0.161*(a - c)"],
}


def van_der_pol(_, state, mu=1000):
    x, y = state
    return [y, mu * (1 - x * x) * y - x]


def oregonator(_, state):
    a, b, c = state
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


def users_file(name):
    return tomllib.loads((Path(__file__).with_name("speed") / f"{name}.toml").read_text())


def one_degree(hamiltonian, **keys):
    return {"hamiltonian": hamiltonian, "coordinates": ["q"], "momenta": ["p"], **keys}


def shrunk(preset, points, share_of_time=1.0):
    """The preset's run file, with fewer points along each axis."""
    document = tomllib.loads(library.preset_text(preset))
    for axis in document["grid"]["axes"].values():
        axis[2] = points
    with values.knowing(read_system(document["model"]), ()):
        document["run"]["t_max"] = round(values.number(document["run"]["t_max"]) * share_of_time)
    if "transient" in document["run"]:
        document["run"]["transient"] = round(document["run"]["transient"] * share_of_time)
    return document
