"""Results on real file systems: damage, links, names, locks, closed consoles and shared use."""

import errno
import fcntl
import multiprocessing
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray

import gpumap
from gpumap.cli.main import main
from gpumap.results import lock
from gpumap.results.journal import Journal
from tests.support import DATA, HENON_HEILES, assert_identical, run, section, start_cli

SMALL = ["run", "henon-heiles", "--shape", "5x3", "--t-max", "20", "--backend", "cpu", "-q"]


def everything(path):
    result = gpumap.load(path)
    return result.attrs, {x: result[x].tobytes() for x in result.fields}


def test_damage_is_refused_or_harmless():
    run(HENON_HEILES, section(5, 3), t_max=20, indicators=["megno"], output="out.h5")
    whole, right = Path("out.h5").read_bytes(), everything("out.h5")
    random = np.random.default_rng(0)
    copies = [whole[:i] + bytes(512) + whole[i + 512 :] for i in range(0, len(whole) - 512, 512)]
    for i in random.integers(len(whole), size=200):
        copies.append(whole[:i] + bytes([whole[i] ^ 1 << int(random.integers(8))]) + whole[i + 1 :])
    for copy in copies:
        Path("copy.h5").write_bytes(copy)
        try:
            assert everything("copy.h5") == right
        except gpumap.InputError as error:
            assert "damaged" in str(error)
    Path("copy.h5").write_bytes(whole.replace(b"t_max = 20", b"t_max = 60"))
    assert main(["info", "copy.h5"]) == 2


def test_damaged_tile_or_manifest_is_never_believed():
    journal = Journal(Path("out.h5"))
    journal.folder.mkdir()
    arrays = {"file": np.arange(900.0), "allow_pickle": np.arange(3)}
    journal.save("done", (0, 3), arrays, 1.5)
    (tile,) = journal.folder.iterdir()
    whole = tile.read_bytes()
    for i in [*range(200), *range(len(whole) - 600, len(whole))]:
        tile.write_bytes(whole[:i] + bytes([whole[i] ^ 1 << i % 8]) + whole[i + 1 :])
        if loaded := journal.load("done", (0, 3)):
            np.testing.assert_equal(loaded, (arrays, 1.5))
    journal.begin(run(HENON_HEILES, section(2, 2), t_max=20)._store.run, {})
    manifest = journal.folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace("t_max = 20", "t_max = 60"))
    with pytest.raises(gpumap.InputError, match="damaged"):
        journal.read()


_shared = []


def _read_shared(field):
    return _shared[-1][field].tobytes()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("has_pread", [True, False])
def test_large_result_is_shared_pickled_and_replaced(has_pread, monkeypatch):
    monkeypatch.setattr("gpumap.results.contents.MAX_BYTES_IN_MEMORY", 0)
    if not has_pread:  # As on Windows, where an open file cannot be replaced.
        monkeypatch.delattr(os, "pread")
        monkeypatch.delattr(os, "preadv", raising=False)
    result = run(HENON_HEILES, section(60, 50), t_max=2, output="out.h5", keep_state=True)
    assert_identical(pickle.loads(pickle.dumps(result)), result)
    if has_pread:
        _shared.append(result)
        with multiprocessing.get_context("fork").Pool(4) as pool:
            assert (
                pool.map(_read_shared, result.fields * 20, 1)
                == list(map(_read_shared, result.fields)) * 20
            )
    else:
        assert str(Path("out.h5").absolute()) not in [x.path for x in psutil.Process().open_files()]
    assert gpumap.extend(result, 3, progress=False)["t_end"].min() == 3 == result["t_end"].max() + 1


def test_no_file_of_another_kind_is_replaced(capsys):
    assert main([*SMALL, "-o", "b.h5", "--no-plot"]) == 0
    Path("notes.png").write_text("my notes")
    Path("t.csv").write_text("0,0.1,0.4,0\n")
    Path("mine").write_text(
        '[model]\nname = "henon-heiles"\n[grid]\nfile = "t.csv"\n[run]\nt_max = 1'
    )
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for words in (
        "orbit henon-heiles --data b.h5",
        "orbit henon-heiles -o notes.png",
        "plot b.h5 -o notes.png",
        "run henon-heiles -o notes.h5",
        "run mine -o t.csv --force",
        "run mine -o mine --force",
        "run b.h5 --force",
    ):
        assert main(words.split()) == 2 and "cannot write" in capsys.readouterr().err, words
    with pytest.raises(gpumap.InputError, match="replace a run file"):
        gpumap.load("b.h5").save("mine")
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_dotted_names_and_links():
    assert main([*SMALL, "-o", "scan_K0.7"]) == main(["plot", "scan_K0.7", "--field", "megno"]) == 0
    assert {"scan_K0.7.png", "scan_K0.7-megno.png"} <= set(os.listdir())
    Path("link.h5").symlink_to("scan_K0.7")
    assert main([*SMALL, "-o", "link.h5", "--t-max", "30", "--force", "--no-plot"]) == 0
    assert Path("link.h5").is_symlink() and gpumap.load("scan_K0.7")["t_end"].max() == 30


def test_disk_check_counts_histories_spectra_and_state(monkeypatch, capsys):
    assert main(["run", str(DATA / "cases" / "history-too-large.toml")]) == 2
    assert "needs 11.7 TB" in capsys.readouterr().err and not os.listdir()
    settings = {
        "t_max": 9,
        "indicators": "li ssn",
        "ssn_range": [-1, 1],
        "record_every": 1,
        "keep_state": True,
    }
    run(HENON_HEILES, section(9, 9), output="out.h5", **settings)
    size = Path("out.h5").stat().st_size
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"free": 1.5 * size}))
    with pytest.raises(gpumap.InputError, match="twice that"):
        run(HENON_HEILES, section(9, 9), **settings)


@pytest.mark.parametrize("trouble", ["pipe", "closed", "encoding"])
def test_console_cannot_abort_the_finish(trouble):
    model = '[model]\nname = "Hénon 系"\nmap = ["x/2"]\nvariables = ["x"]\n'
    Path("run.toml").write_text(
        model + "[grid]\nstates = [[1]]\n[run]\nt_max = 3", encoding="utf-8"
    )
    closing = (lambda: os.closerange(1, 3)) if trouble == "closed" else None
    process = start_cli(
        "run", "run.toml", "--backend", "cpu", env={"PYTHONIOENCODING": "ascii"}, preexec_fn=closing
    )
    if trouble == "pipe":
        process.stdout.close()
        process.stderr.close()
    assert process.wait(120) == 0
    assert sorted(os.listdir()) == ["run.h5", "run.png", "run.toml"]


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_datatree_opens_kept_state(engine):
    grid = {
        "axes": {"y": [0, 0.1, 2], "energy": [0.1, 0.11, 3]},
        "fixed": {"x": 0, "py": 0},
        "solve": "px",
    }
    run(HENON_HEILES, grid, t_max=4, record_every=2, output="out.h5", keep_state=True)
    with xarray.open_datatree("out.h5", engine=engine) as tree:
        assert tree["megno"].shape == (2, 3) and (tree["state"]["kept time"] == 4).all()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_file_system_without_locks(code, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    words, folder = [*SMALL, "-o", "out.h5", "--no-plot", "--force"], Path("out.h5.partial")
    with Journal(Path("out.h5")).locked():
        assert main(words) == 2 and "another gpumap run" in capsys.readouterr().err
    dead = subprocess.Popen([sys.executable, "-c", ""])
    dead.wait()
    for claim in (f"{socket.gethostname()} {dead.pid} 0", "another-node 1 0", ""):
        folder.mkdir()
        (folder / "claim").write_text(claim)
        assert main(words) == 0 and not folder.exists()
