"""Binning and smoothing of plain images."""
