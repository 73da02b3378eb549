"""`gpumap selftest`: checks and times the back ends of this machine."""
