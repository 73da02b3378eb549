"""Carrying a run out: tiles, workers and the crash-safe journal."""
