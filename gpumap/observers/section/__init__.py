"""Poincare sections. recorder.py declares the datasets, and watcher.py acts in the kernel."""
