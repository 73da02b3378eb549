"""Planetary systems: a kind of model, with its own events, scales and integrator.

`reader` turns a run file's bodies into a `system.PlanetarySystem`. `traits` answers the questions
that shared code asks of any model. `wisdom_holman` integrates it.
"""
