"""Runs the examples of the README, the docs and the notebooks, on small grids."""

import doctest
import inspect
import os
import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from matplotlib import pyplot

import gpumap
from gpumap.api.sources import resolve
from gpumap.cli.main import main
from gpumap.inputs import axes, grid, library, model, settings
from tests.support import ROOT, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda x: int(x.name.split("-")[0]))
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def run_command(line, capsys):
    words = shlex.split(line, comments=True)
    assert words[0] == "gpumap", f"mark this block as not run: {line}"
    target = words[-1] if words[-2] == ">" else None
    capsys.readouterr()
    assert main(words[1:-2] if target else words[1:]) == 0, line
    if target:
        Path(target).write_text(capsys.readouterr().out)


# test_commands.py runs every preset for a short time. The gallery runs them to their ends, and
# each worked example compiles a kernel of its own.
@pytest.mark.parametrize(
    "page",
    [slow(x) if "gallery" in x.stem or "worked" in x.parts else x for x in PAGES],
    ids=lambda x: str(x.relative_to(ROOT)),
)
def test_examples_run_and_links_lead_somewhere(page, monkeypatch, capsys):
    spaced = axes._spaced
    monkeypatch.setattr(
        axes, "_spaced", lambda *x: replace(spaced(*x), count=min(spaced(*x).count, 5))
    )
    text, namespace = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for skipped, language, code in BLOCK.findall(text):
        if language == "python":
            program = compile(code, page.name, "exec")
            if not skipped:
                exec(program, namespace)
        elif language == "toml":
            name = re.match(r"# (\S+\.toml)\n", code)[1]
            Path(name).write_text(code, encoding="utf-8")
            resolve(name, None, {})
        elif language == "sh" and not skipped:
            for line in code.splitlines():
                run_command(line, capsys)
    pyplot.close("all")


@pytest.mark.parametrize("name", [x for x in gpumap.__all__ if x != "__version__"])
def test_each_public_name_has_a_running_example_and_its_parameters_described(name):
    public = getattr(gpumap, name)
    tests = doctest.DocTestFinder().find(public, name, globs={"gpumap": gpumap})
    assert tests[0].examples and f"::: gpumap.{name}\n" in (ROOT / "docs/api.md").read_text()
    assert not any(doctest.DocTestRunner().run(test).failed for test in tests)
    pyplot.close("all")
    members = (
        [getattr(public, x) for x in vars(public) if x[0] != "_"]
        if inspect.isclass(public)
        else [public]
    )
    for function in filter(callable, members):
        wanted = set(inspect.signature(function).parameters) - {"self"}
        assert wanted == set(
            re.findall(r"(?m)^    \**(\w+): ", inspect.getdoc(function).partition("Returns:")[0])
        ), function


def test_docs_cover_every_key_and_preset():
    run_file = (ROOT / "docs/run-file.md").read_text(encoding="utf-8")
    assert not [
        key for key in (*model.KEYS, *grid.KEYS, *settings.DECLARED) if f"`{key}`" not in run_file
    ]
    gallery = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert all(f"gpumap run {name}\n" in gallery for name in library.preset_names())


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"python3 -m venv.*pytest.*", PAGES[0].read_text(encoding="utf-8"))
    assert command in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize(
    "path",
    [x if re.search("changing|first", x.name) else slow(x) for x in NOTEBOOKS],
    ids=lambda x: x.name,
)
def test_notebooks_run_twice_in_one_folder(path, monkeypatch):
    import nbformat  # These take seconds to import.
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert "image/png" in str(notebook) or "![" in str(notebook), "commit it with its pictures"
    for cell in code:
        cell.source = re.sub(r"^POINTS = \d+", "POINTS = 8", cell.source, flags=re.MULTILINE)
    NotebookClient(notebook, timeout=300).execute()
    written = {x: x.stat().st_mtime_ns for x in Path().glob("*.h5")}
    NotebookClient(notebook, timeout=300).execute()
    assert written == {x: x.stat().st_mtime_ns for x in Path().glob("*.h5")}
    for cell in (
        x for x in code if re.search(r"\.plot\(.*\)$", x.source) and "ax=" not in x.source
    ):
        pictures = [
            x["data"]["image/png"] for x in cell.outputs if "image/png" in x.get("data", {})
        ]
        assert len(pictures) == cell.source.count(".plot(") or "widget" in str(notebook)
