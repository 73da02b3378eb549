"""The indicators. Each is one file or folder, and one line in gpumap/catalogue.py."""
