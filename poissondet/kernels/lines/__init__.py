"""Sums along streaks, arcs and steps."""
