"""What one Dask task does: paths in, a small record out."""
