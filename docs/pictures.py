"""Draws the manual's pictures anew, and runs the notebooks.

    python docs/pictures.py [--reuse] [NAME ...]

It runs the examples of each page that shows a picture of its own making, in the folder
out/pictures. A NAME is a page such as gallery or worked/maps, or explorer, or notebooks. All of it
takes about an hour on two cores. With --reuse, a result that is there already is not computed
again.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.backend_bases import MouseEvent
from PIL import Image
from scipy.spatial import KDTree

import gpumap
from gpumap.cli.main import main as command_line

DOCS = Path(__file__).parent.absolute()
WORK = DOCS.parent / "out" / "pictures"
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PAGES = [
    "gallery",
    "tutorial",
    "command-line",
    "run-file",
    *(f"worked/{x.stem}" for x in DOCS.glob("worked/*.md")),
]


def _run_command(line: str, reuse: bool) -> None:
    _, *words = shlex.split(line, comments=True)
    if words[0] == "run":
        output = words[words.index("-o") + 1] if "-o" in words else f"{Path(words[1]).stem}.h5"
        if reuse and Path(output).exists():
            words = ["plot", output]
        else:
            words.append("--force")
    if ">" in words:
        with open(words[-1], "w") as stream, redirect_stdout(stream):
            command_line(words[:-2])
    elif command_line(words):
        sys.exit(f"failed: {line}")


def draw_page(name: str, reuse: bool) -> None:
    text, began, namespace = (DOCS / f"{name}.md").read_text(encoding="utf-8"), time.time(), {}
    for is_skipped, language, code in BLOCK.findall(text):
        if language == "toml":
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        elif language == "python" and not is_skipped:
            exec(code, namespace)
        elif language == "sh" and not is_skipped:
            for line in code.splitlines():
                _run_command(line, reuse)
    for picture in map(Path, re.findall(r"pictures/([\w-]+\.png)", text)):
        if picture.exists() and picture.stat().st_mtime >= began:
            _store(picture)


def _store(picture: Path) -> None:
    """With a palette, a picture takes a third of the room in the repository."""
    with Image.open(picture) as image:
        pixels = np.asarray(image.convert("RGB"))
    colours, place, counts = np.unique(
        pixels.reshape(-1, 3), axis=0, return_inverse=True, return_counts=True
    )
    # Large areas keep their exact colour. Rare ones count too, or a colour bar's end would be lost.
    weighted = np.repeat(colours, np.ceil(counts**0.3).astype(int), axis=0)
    shared = np.reshape(
        Image.fromarray(weighted[None]).quantize(240, kmeans=1).getpalette(), (-1, 3)
    )
    palette = np.vstack([colours[np.argsort(counts)[-16:]], shared[:240]]).astype(np.uint8)
    nearest = KDTree(palette).query(colours)[1].astype(np.uint8)
    stored = Image.fromarray(nearest[place].reshape(pixels.shape[:2]))
    stored.putpalette(palette.tobytes())
    stored.save(DOCS / "pictures" / picture.name, optimize=True)


def draw_explorer() -> None:
    """Click a cell and zoom into a box, as a user would."""
    explorer = gpumap.explore(gpumap.run("standard-map", progress=False))
    canvas = explorer.figure.canvas

    def drag(start: tuple[float, float], end: tuple[float, float], until: str) -> None:
        for kind, point in ("button_press", start), ("motion_notify", end), ("button_release", end):
            place = explorer._portrait.transData.transform(point)
            canvas.callbacks.process(
                f"{kind}_event", MouseEvent(f"{kind}_event", canvas, *place, button=1)
            )
        while until not in explorer._status.get_text():
            time.sleep(0.1)
            explorer._collect()

    explorer._choice.set_active(1)
    drag((1.0, 0.6), (1.0, 0.6), "at t = ")
    drag((0.1, -1.2), (2.2, 1.5), "800 x 600. ")
    explorer.figure.savefig("explorer.png", dpi=110)
    explorer.close()
    _store(Path("explorer.png"))


def run_notebooks() -> None:
    """Those for a live widget and for Colab keep no outputs."""
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for notebook in sorted(DOCS.parent.glob("notebooks/*.ipynb")):
        if not re.search("explorer|colab", notebook.name):
            shutil.copy(notebook, ".")  # What it writes then stays out of the repository.
            subprocess.run(["jupyter", "execute", "--inplace", notebook.name], check=True)
            shutil.move(notebook.name, notebook)


if __name__ == "__main__":
    matplotlib.use("agg")
    WORK.mkdir(parents=True, exist_ok=True)
    names = [x for x in sys.argv[1:] if x != "--reuse"] or [*PAGES, "explorer", "notebooks"]
    others = {"explorer": draw_explorer, "notebooks": run_notebooks}
    with chdir(WORK):
        for name in names:
            others[name]() if name in others else draw_page(name, "--reuse" in sys.argv)
