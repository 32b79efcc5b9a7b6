"""The version of the method's arithmetic."""

ALGORITHM_VERSION = 1
"""Raise it with any change of results, so that stored stages are redone."""
