"""Compilation, its cache and the vector type."""
