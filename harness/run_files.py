"""Run files of a size that tests and benchmarks can afford."""

import tomllib

from gpumap.inputs import library
from gpumap.inputs.model import read_system
from gpumap.settings import values

STALLS_AT_ITS_CENTRE = ("magnetic-pendulum",)
"""An odd count puts a cell at rest where the forces cancel to rounding noise, and step control
chases that noise without end. See `test_a_start_at_rest_between_equal_magnets_ends`."""


def one_degree(hamiltonian, **keys):
    return {"hamiltonian": hamiltonian, "coordinates": ["q"], "momenta": ["p"], **keys}


def shrunk(preset, points, share_of_time=1.0):
    """The preset's run file, with fewer points along each axis."""
    document = tomllib.loads(library.preset_text(preset))
    if preset in STALLS_AT_ITS_CENTRE:
        points += points % 2
    for axis in document["grid"]["axes"].values():
        axis[2] = points
    with values.knowing(read_system(document["model"]), ()):
        document["run"]["t_max"] = round(values.number(document["run"]["t_max"]) * share_of_time)
    if "transient" in document["run"]:
        document["run"]["transient"] = round(document["run"]["transient"] * share_of_time)
    return document
