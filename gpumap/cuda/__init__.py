"""The CUDA back end: one orbit per GPU thread."""
