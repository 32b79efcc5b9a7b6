"""The counts that belong to no source."""
