"""A wheel and a git URL install into a new environment, and run away from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install(source):
    def call(*words):
        return subprocess.check_output(words, text=True)

    call(sys.executable, "-m", "venv", "env")
    if source == "wheel":
        call("env/bin/pip", "wheel", "--no-deps", ROOT)
    call("env/bin/pip", "install", next(Path().glob("*.whl"), f"git+{ROOT.as_uri()}"))
    assert "verdict: " in call("env/bin/gpumap", "run", "henon-heiles", "--shape", "20x10")
    assert Path("henon-heiles.png").exists()
    assert "__global__" in call("env/bin/gpumap", "kernel", "henon-heiles")
    assert "selftest passed" in call("env/bin/gpumap", "selftest")
