"""Poincare sections. watcher.py acts in the kernel, and report.py gives the datasets."""
