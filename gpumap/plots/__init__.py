"""Pictures of results and orbits."""
