"""The public classes and functions, which `gpumap` exports."""
