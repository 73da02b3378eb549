"""The integrators. Each is one file, and one line in gpumap/catalogue.py."""
