"""Advances records on a back end: the tiles of a run, and the few states of a side run."""
