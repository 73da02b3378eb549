"""Imports flow one way, through the layers that docs/architecture.md lists."""

import ast
import re
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

LAYERS = [
    "version wording errors status files",
    "formula",
    "settings",
    "trace models fields",
    "kernels",
    "planets",
    "catalogue",
    "inputs",
    "numerics galaxies",
    "cpu cuda results",
    "running",
    "orbits periodic",
    "plots",
    "explorer",
    "api",
    "__init__",
    "cli __main__",
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names.split()}


def test_imports_flow_one_way():
    for path in (ROOT / "gpumap").rglob("*.py"):
        own = path.relative_to(ROOT / "gpumap").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpumap."):
                used = node.module.split(".")[1]
                siblings = used == own or LEVEL[own] in (0, len(LAYERS) - 1)
                assert LEVEL[used] < LEVEL[own] + siblings, f"{path} imports {node.module}"


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    """Imports that serve only the type checker count too."""
    paths = {module_of(path): path for path in (ROOT / "gpumap").rglob("*.py")}
    needs = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            for item in node.names if isinstance(node, ast.ImportFrom) else ():
                inner = f"{node.module}.{item.name}"
                needs[name] |= {inner if inner in paths else node.module} & paths.keys()
    assert len(list(TopologicalSorter(needs).static_order())) == len(paths)


@pytest.mark.parametrize(
    ("words", "home", "most"),
    [
        ("planet|bodies|wisdom", "planets/", 6),
        ("frequenc|diffusion", "kernels/indicators/frequency/", 3),
        ("ld_power", "kernels/indicators/ld.py", 0),
    ],
)
def test_few_files_name_a_feature_outside_its_own(words, home, most):
    package = ROOT / "gpumap"
    texts = {x.relative_to(package).as_posix(): x.read_text("utf-8") for x in package.rglob("*.py")}
    naming = [x for x, text in texts.items() if re.search(words, text, re.IGNORECASE)]
    others = [x for x in naming if not x.startswith(home)]
    assert len(others) <= most < len(naming) + most, others
