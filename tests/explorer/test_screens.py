"""The explorer in real JupyterLab and in a real window. Screenshots go to out/.

Run with: pytest -m slow tests/explorer/test_screens.py
This needs the extra `browser`, and Chromium, Xvfb, xdotool and ImageMagick.
"""

import io
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.support import HENON_HEILES, ROOT, run, section

pytestmark = pytest.mark.slow

# Shares of the figure's width and height, from its top left.
CELL, BOX, SAVE, BACK = (0.55, 0.3), [(0.33, 0.2), (0.45, 0.45)], (0.07, 0.557), (0.07, 0.502)
MEGNO = (0.02, 0.213)
PORTRAIT, PATH = [(0.25, 0.1), (0.6, 0.55)], [(0.8, 0.09), (0.96, 0.25)]
STATUSES = Path("status.txt")
# The explorer's process notes each status line, and each drawing, that it comes to.
TELLING = f"""
from gpumap.explorer.window import Window

def note(line):
    with open("{STATUSES}", "a") as stream:
        print(line, file=stream)

def build(explorer, fields, build=Window._build):
    build(explorer, fields)
    explorer.figure.canvas.mpl_connect("draw_event", lambda _: note(explorer._status.get_text()))

def say(explorer, message, say=Window._say):
    say(explorer, message)
    note(message)

Window._build, Window._say = build, say
"""


@pytest.fixture(autouse=True)
def result_file(in_scratch_folder, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    (ROOT / "out").mkdir(exist_ok=True)
    run(
        HENON_HEILES,
        section(160, 80),
        t_max=2000,
        integrator="symplectic",
        step=0.5,
        output="out.h5",
    )


@contextmanager
def running(*words, **options):
    process = subprocess.Popen(words, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(30)


def until(condition):
    """Wait for something to be true, and return it. The deadline only ends a test that hangs."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, (
            STATUSES.read_text() if STATUSES.exists() else "no drawing"
        )
        time.sleep(0.1)
    return found


def await_status(status):
    """Wait until the explorer has had this in its status line."""
    until(lambda: STATUSES.exists() and status in STATUSES.read_text())


def part_of(screenshot, corners):
    image = Image.open(io.BytesIO(screenshot)).convert("RGB")
    return np.asarray(image.crop(tuple(np.ravel(corners) * [*image.size, *image.size])))


def tour(drag, screenshot):
    """Clicks, zooms, saves and goes back. `drag` presses at one place and releases at another."""

    def saved_axes(number):
        drag(SAVE, SAVE)
        until(Path(f"view-{number}.toml").exists)
        return tomllib.loads(Path(f"view-{number}.toml").read_text())["grid"]["axes"]

    def shown(name, corners, is_wanted=lambda _: True):
        """That part of the screen, once it is as wanted and has stopped changing."""

        def look():
            first, second = (part_of(screenshot(name), corners) for _ in range(2))
            return [first] if np.array_equal(first, second) and is_wanted(first) else None

        return until(look)[0]

    def unlike(before):
        return lambda now: (now != before).any(axis=2).mean() > 0.25

    await_status("Click a cell")
    first_field = shown("start", PORTRAIT, lambda x: x.std() > 10)
    no_path = shown("start", PATH)
    drag(CELL, CELL)
    shown("orbit", PATH, unlike(no_path))
    drag(MEGNO, MEGNO)
    whole = shown("megno", PORTRAIT, unlike(first_field))
    drag(*BOX)
    low, high, count = saved_axes(1)["y"]  # The interface answers while it computes.
    assert (low, high, count) == pytest.approx((-0.044, 0.015, 160), abs=0.003)
    await_status("160 x 80. Click a cell")
    shown("zoom", PORTRAIT, unlike(whole))
    drag(BACK, BACK)
    shown("back", PORTRAIT, lambda x: np.array_equal(x, whole))
    assert saved_axes(2)["y"] == [-0.1, 0.1, 160]


def test_window():
    def call(*words):
        return subprocess.check_output(list(map(str, words)), env=display, text=True, timeout=60)

    screen = ("-screen", "0", "990x630x24", "-dpi", "96", "-nolisten", "tcp")
    with running("Xvfb", "-displayfd", "1", *screen, stdout=subprocess.PIPE, text=True) as server:
        display = os.environ | {"DISPLAY": f":{server.stdout.readline().strip()}"}
        command = f"{TELLING}\nfrom gpumap.cli.main import main\nmain(['explore', 'out.h5'])"
        with running(sys.executable, "-c", command, env=display):
            call("xdotool", "search", "--sync", "--name", "Figure")

            def drag(start, end):
                for (x, y), action in ((start, "mousedown"), (end, "mouseup")):
                    call(
                        "xdotool",
                        "mousemove",
                        round(990 * x),
                        round(630 * y),
                        "sleep",
                        0.2,
                        action,
                        1,
                    )

            def screenshot(name):
                path = ROOT / "out" / f"window-{name}.png"
                call("import", "-window", "root", path)
                return path.read_bytes()

            tour(drag, screenshot)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_jupyterlab(monkeypatch, tmp_path):
    import nbformat
    from playwright.sync_api import sync_playwright

    cells = [
        "%matplotlib widget\n%run telling.py\nimport gpumap\nexplorer = gpumap.explore('out.h5')",
        "gpumap.run(gpumap.load('out.h5'), t_max=1e12)",
    ]
    Path("telling.py").write_text(TELLING)
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    notebook.metadata.kernelspec = {"name": "python3", "display_name": "Python 3"}
    nbformat.write(notebook, "tour.ipynb")
    for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    token = os.urandom(16).hex()
    flags = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        f"--port={port}",
        f"--IdentityProvider.token={token}",
    ]
    flags += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    flags += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    with running("jupyter", "lab", *flags), sync_playwright() as playwright:
        until(lambda: is_listening(port))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1500, "height": 1100})
        page.set_default_timeout(60_000)
        page.goto(f"http://127.0.0.1:{port}/lab/tree/tour.ipynb?token={token}")
        page.get_by_text("| Idle").wait_for()
        page.locator(".jp-Cell .cm-content").first.click()
        page.keyboard.press("Control+Enter")
        canvas = page.locator(".jupyter-matplotlib-canvas-div canvas").first
        canvas.wait_for()

        def drag(start, end):
            box = canvas.bounding_box()
            for (x, y), action in ((start, page.mouse.down), (end, page.mouse.up)):
                page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"], steps=3)
                action()

        def screenshot(name):
            return page.screenshot(
                path=ROOT / "out" / f"lab-{name}.png", clip=canvas.bounding_box()
            )

        tour(drag, screenshot)

        page.locator(".jp-Cell .cm-content").nth(1).click()
        page.keyboard.press("Control+Enter")
        page.locator(".progress-bar").wait_for(state="attached")
        # The bar is redrawn only once the tiles are under way.
        page.get_by_text(re.compile(r"orbits,\s[\d:]+\sleft")).wait_for()
        page.locator("[data-command='notebook:interrupt-kernel']").first.click()
        page.get_by_alt_text("overview").scroll_into_view_if_needed()
        assert "unfinished" in page.locator(".jp-RenderedHTML pre").last.inner_text()
        page.screenshot(path=ROOT / "out" / "lab-interrupted.png")
