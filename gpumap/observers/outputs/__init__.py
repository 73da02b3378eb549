"""Outputs: the first, last, extreme, mean or integrated value of a formula.

Each is taken over the samples (`sampled.py`), over the crossings of the section
(`at_crossings.py`), or over the continuous motion by a scan of every step (`extremes.py` and
`integrals.py`).
"""
