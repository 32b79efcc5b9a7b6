"""Streaks, arcs, chip gaps and steps in level, found and fitted in a plain image."""
