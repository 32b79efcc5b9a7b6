"""Which files make which field."""
