"""FITS files and their headers."""
