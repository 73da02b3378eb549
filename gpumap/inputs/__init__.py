"""What users write: models, grids, settings, run files and tables."""
