"""The interactive explorer, for notebooks and windows."""
