import pytest

from gpumap.cpu import builds, compiler


@pytest.fixture
def new_process(monkeypatch):
    """A function that forgets the kernels in memory, so that only those on disk are left."""

    def forget():
        monkeypatch.setattr(builds, "_keys", {})
        monkeypatch.setattr(builds, "_loaded", {})

    return forget


@pytest.fixture
def empty_cache(new_process, monkeypatch, tmp_path):
    monkeypatch.setenv("GPUMAP_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("GPUMAP_BUILD", raising=False)
    new_process()
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """The builds that have been compiled."""
    seen, compiled = [], compiler.compiled

    def noting(code, build):
        seen.append(build)
        return compiled(code, build)

    monkeypatch.setattr(compiler, "compiled", noting)
    return seen
