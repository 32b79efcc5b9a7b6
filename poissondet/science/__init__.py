"""The method, on arrays in memory. Nothing here opens a file."""
