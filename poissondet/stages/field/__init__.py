"""A field's stages: ingest, search, measure, publish."""
