"""What is worked out along the orbits: indicators, the verdict, outputs, sections, attractors."""
