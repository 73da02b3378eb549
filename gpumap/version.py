__version__ = "0.2.0"
FORMAT_VERSION = 5
"""The version of result files, and of the folders of unfinished runs."""
