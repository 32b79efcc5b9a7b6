"""Pixel grids, the sphere and HEALPix."""
