"""Periodic orbits, by Newton's method on the return map, and their manifolds."""
