"""Imports flow one way, through the layers that docs/architecture.md lists."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT

LAYERS = [
    "version wording errors status files interrupts forks",
    "formula",
    "settings",
    "trace models fields",
    "numerics",
    "integrators hybrid",
    "observers planets",
    "drivers",
    "catalogue",
    "inputs",
    "jobs galaxies",
    "cpu cuda results",
    "advancing",
    "planning",
    "running",
    "orbits periodic",
    "plots",
    "explorer",
    "api",
    "__init__",
    "selftest",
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
