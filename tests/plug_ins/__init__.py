"""Features that are defined outside the package, each in one file."""
