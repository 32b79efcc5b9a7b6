"""The zarr store and the output folder around it."""
