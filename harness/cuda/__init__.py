"""Runs and inspects CUDA kernels on a machine without a GPU."""
