"""The map stage: where a source may be."""
