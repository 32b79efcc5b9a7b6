"""A field's files, turned into clean arrays."""
