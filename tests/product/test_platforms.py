"""Other processors, and the oldest libraries that gpumap claims to work with."""

import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from gpumap.cpu import compiler
from gpumap.cpu.processor import Processor
from tests.support import ROOT

REQUIREMENTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), text=True, capture_output=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def test_arm_fuses_although_llvm_names_no_feature(monkeypatch):
    apple = Processor("arm64-apple-darwin24.0.0", "apple-m1", "")
    monkeypatch.setattr(compiler, "processor", lambda: apple)
    assert compiler.native_target()[:2] == (2, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest versions have no wheels here")
def test_lowest_versions():
    """numba 0.61.2 and llvmlite 0.44 are also what Colab has."""
    call(sys.executable, "-m", "venv", "env")
    lowest = [re.sub(">=", "==", requirement) for requirement in REQUIREMENTS]
    call(
        "env/bin/pip",
        "install",
        "--only-binary",
        ":all:",
        *lowest,
        "pytest",
        "pytest-xdist",
        "hypothesis",
    )
    assert "selftest passed" in call(
        Path("env/bin/python").absolute(), "-m", "gpumap", "selftest", cwd=ROOT
    )
    files = [
        "tests/cli/test_commands.py",
        "tests/plots/test_plots.py",
        "tests/results/test_released.py",
        "tests/inputs/test_tables.py",
        "tests/inputs/test_grids.py",
    ]
    call(
        Path("env/bin/pytest").absolute(),
        *files,
        "-k",
        "not cuda",
        "-p",
        "no:cacheprovider",
        cwd=ROOT,
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("qemu-aarch64-static"), reason="needs qemu-user-static")
def test_reference_orbits_on_aarch64():
    """Debian's own Python for arm64 is unpacked here, so nothing is installed on the machine."""
    for folder in ("lists/partial", "archives/partial"):
        Path(folder).mkdir(parents=True)
    Path("status").touch()
    options = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "APT::Sandbox::User": "root",
    }
    options |= {
        "Dir::State::Lists": Path("lists").absolute(),
        "Dir::State::status": Path("status").absolute(),
    }
    apt = [
        "apt-get",
        *(f"-o{key}={value}" for key, value in options.items()),
        f"-oDir::Cache={Path.cwd()}",
    ]
    call(*apt, "update")
    call(
        *apt, "install", "-y", "--download-only", "--no-install-recommends", "python3", "libstdc++6"
    )
    for package in Path("archives").glob("*.deb"):
        call("dpkg-deb", "-x", package, "root")
    python = [
        "qemu-aarch64-static",
        "-L",
        Path("root").absolute(),
        Path("root/usr/bin/python3").absolute(),
    ]
    version = call(*python, "-c", "import sys; print(*sys.version_info[:2], sep='.')").strip()
    platforms = [f"--platform=manylinux{tag}_aarch64" for tag in ("_2_28", "_2_27", "2014")]
    wheels = [*platforms, f"--python-version={version}", "--only-binary=:all:", "--target=site"]
    call(sys.executable, "-m", "pip", "install", *wheels, *REQUIREMENTS)
    script = """
import platform
from gpumap.selftest.quick import reference_errors, reference_orbits
from gpumap.cpu.compiler import native_target
assert platform.machine() == "aarch64" and native_target().fused
for case in reference_orbits():
    methods = ["auto"] if "map" in case["model"] else ["dopri8"]
    for method in methods + ["taylor", "symplectic", "bulirsch-stoer"] * ("-d-" in case["name"]):
        errors = reference_errors(case, integrator=method, backend="cpu")
        assert all(error <= 1 for error in errors.values()), (case["name"], errors)
        print("matched")
"""
    environment = {"PYTHONPATH": f"{ROOT}:{Path('site').absolute()}", "GPUMAP_CACHE": "cache"}
    python[0] = shutil.which(python[0])
    assert call(*python, "-c", script, env=environment).count("matched") == 12
