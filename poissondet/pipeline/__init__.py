"""Drivers: what each command runs, and in which order."""
