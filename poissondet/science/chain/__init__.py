"""The method of one field from top to bottom. Read this first."""
