"""Quick tiles grow, and the result is written while they are computed."""

import threading

import numpy as np

import gpumap
from gpumap.results import writer
from gpumap.results.journal import Journal
from tests.support import shrunk


def test_quick_tiles_grow_and_are_written_before_the_last_is_done(monkeypatch):
    sizes, has_written, save, put = [], threading.Event(), Journal.save, writer._put

    def noting_the_size(journal, kind, span, *others):
        sizes.append(span[1] - span[0])
        if sum(sizes) == 300**2:
            assert has_written.wait(60)
        save(journal, kind, span, *others)

    monkeypatch.setattr("gpumap.running.scheduler._TILE_SECONDS", np.inf)  # Every tile is quick.
    monkeypatch.setattr(Journal, "save", noting_the_size)
    monkeypatch.setattr(writer, "_put", lambda *x: (has_written.set(), put(*x)))
    result = gpumap.run(shrunk("henon-heiles", 300, 1e-4), backend="cpu", threads=1, progress=False)
    assert max(sizes) > 2 * sizes[0] and sizes[-1] <= sizes[0]
    np.testing.assert_array_equal(result["initial_state"][:, 7, 1], np.linspace(-0.1, 0.1, 300))
    assert result.attrs["whole_seconds"] > result.attrs["compute_seconds"]
    assert "s in all" in result.summary()
