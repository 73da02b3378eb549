"""Adds features that are defined outside the package. This is no public interface."""

from collections.abc import Iterator
from contextlib import contextmanager

from gpumap import catalogue
from gpumap.inputs.settings import list_settings
from gpumap.numerics.feature import Feature


@contextmanager
def plugged_in(*kinds: type[Feature]) -> Iterator[None]:
    """Within this, runs of this process may use these indicators, integrators and recorders."""
    try:
        catalogue.list_features(kinds)
        list_settings()
        yield
    finally:
        catalogue.list_features()
        list_settings()
