"""Imports flow one way, through the layers that docs/architecture.md lists."""

import ast

from tests.support import ROOT

LAYERS = [
    "version errors status files",
    "formula",
    "trace",
    "kernels",
    "inputs",
    "numerics galaxies",
    "cpu cuda results",
    "running",
    "orbits",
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
