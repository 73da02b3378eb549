"""The tracer: kernels are Python functions that run once and leave a list of operations behind."""
