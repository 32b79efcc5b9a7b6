"""The versions of the code and of its arithmetic. The output format has its own, in `store`."""

__version__ = "2.0.0"

ALGORITHM_VERSION = 5
"""Raise it with any change of results, so that stored stages are redone."""
