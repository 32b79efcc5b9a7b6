"""The release of the code. The output format has a version of its own, in `store`."""

__version__ = "1.0.0"
