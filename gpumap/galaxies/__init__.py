"""Galactic potentials from galpy and gala, as formulas. Neither library is needed otherwise."""
