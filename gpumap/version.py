from functools import cache

__version__ = "0.3.0"
FORMAT_VERSION = 6
"""The version of result files, and of the folders of unfinished runs."""


@cache
def version_with_digest() -> str:
    """Installs from git share a version number, so the source tells them apart."""
    import hashlib
    from pathlib import Path

    digest, package = hashlib.sha256(), Path(__file__).parent
    for name in sorted(x.relative_to(package).as_posix() for x in package.rglob("*.py")):
        digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"gpumap {__version__} ({digest.hexdigest()[:8]})"
