"""The loops that take an integrator's steps, and what happens at the end of each."""
