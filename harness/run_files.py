"""Run files of a size that tests and benchmarks can afford."""

import tomllib

from gpumap.inputs import library
from gpumap.inputs.model import read_system
from gpumap.settings import values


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
