"""Run files of a size that tests and benchmarks can afford."""

import tomllib
from pathlib import Path

from gpumap.selftest.runs import shrunk as shrunk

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
