"""A feature lives in one place, and all that mentions a setting comes from its declaration."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import h5py
import jsonschema
import numpy as np
import pytest

from gpumap.cli.main import main
from gpumap.inputs import library
from gpumap.inputs.schema import schema
from tests.support import DATA, ROOT

RUN_FILE = """
[model]
hamiltonian = "(p^2 + q^2)/2"
coordinates = ["q"]
momenta = ["p"]
[grid]
states = [[0.5, 0], [3, 0]]
[run]
t_max = 10
"""
OWN_KEYS = """
indicators = ["wander", "li"]
wander_power = 3
integrator = "leapfrog"
step = 0.125
"""
PROGRAM = """
import json, gpumap
from gpumap.cli.main import main
from gpumap.inputs.schema import schema
assert main(["run", "full.toml", "-o", "file.h5"]) == 0
flags = "--indicators wander,li --wander-power 3 --integrator leapfrog --step 0.125".split()
assert main(["run", "bare.toml", "-o", "flags.h5", "--no-plot", *flags]) == 0
keys = dict(indicators=["wander", "li"], wander_power=3, integrator="leapfrog", step=0.125)
gpumap.run("bare.toml", output="python.h5", progress=False, **keys)
assert main(["run", "full.toml", "-o", "bad.h5", "--wander-power", "-1"]) == 2
print(gpumap.run("full.toml", step=0.01, progress=False).check())
print(json.dumps(schema()["properties"]["run"]["properties"]["wander_power"]))
"""


def test_an_indicator_and_an_integrator_take_one_file_and_one_line_each():
    package = Path("copy/gpumap")
    shutil.copytree(ROOT / "gpumap", package, ignore=shutil.ignore_patterns("__pycache__"))
    catalogue, mark = (package / "catalogue.py").read_text(), '        "models.formulas:'
    for folder, name in (("indicators", "wander"), ("integrators", "leapfrog")):
        shutil.copy(DATA / "new_features" / f"{name}.py", package / "kernels" / folder)
        catalogue = catalogue.replace(mark, f'"kernels.{folder}.{name}:{name.title()}",\n{mark}')
    (package / "catalogue.py").write_text(catalogue)
    Path("bare.toml").write_text(RUN_FILE)
    Path("full.toml").write_text(RUN_FILE + OWN_KEYS)
    environment = os.environ | {"PYTHONPATH": str(package.parent.absolute())}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

    # From rest, the leapfrog turns an oscillator by 2 asin(h/2) in each step.
    path = np.outer([0.5, 3], np.cos(2 * np.arcsin(0.125 / 2) * 8 * np.arange(1, 11)))
    for name in ("file", "flags", "python"):
        with h5py.File(f"{name}.h5") as file:
            np.testing.assert_allclose(file["wander"], (abs(path) ** 3).mean(axis=1), rtol=1e-12)
            assert file.attrs["integrator"] == "leapfrog"
    warning = "warning: 1 orbit is far out, with the power 3"
    assert done.stdout.count(warning) == 2 and warning in done.stderr
    assert "widest wander: 11" in done.stdout and Path("file.png").exists()
    assert "run.wander_power: must be above zero" in done.stderr
    # A mean over ten samples is right by any method, but changes with dt.
    assert "one by one: 0 differ" in done.stdout and "differ (wander)" in done.stdout
    assert json.loads(done.stdout.splitlines()[-1])["description"] == "The exponent in wander."


def test_the_manual_and_the_schema_are_those_of_the_declarations():
    for path, text in runpy.run_path(str(ROOT / "docs/update.py"))["texts"]().items():
        assert path.read_text(encoding="utf-8") == text, "run python docs/update.py"


@pytest.mark.parametrize("preset", library.preset_names())
def test_new_names_a_schema_that_the_preset_meets(preset, capsys):
    assert main(["new", preset]) == 0
    text = capsys.readouterr().out
    address = urlparse(text.splitlines()[0].removeprefix("#:schema "))
    named = json.loads(Path(url2pathname(address.path)).read_text(encoding="utf-8"))
    jsonschema.validate(tomllib.loads(text), named)


@pytest.mark.parametrize(
    "keys",
    [{"tmax": 1}, {"integrator": "euler"}, {"ld_power": 17}, {"outputs": {"a": {"most": "x"}}}],
)
def test_the_schema_refuses_what_the_reader_refuses(keys):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"model": {"name": "henon-heiles"}, "run": keys}, schema())
