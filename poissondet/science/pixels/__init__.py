"""Binning, smoothing and closing of plain images."""
