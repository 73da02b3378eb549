"""The result file: writing, reading and summarising it."""
