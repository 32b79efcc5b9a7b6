"""What a worker does: paths in, a small record out."""
