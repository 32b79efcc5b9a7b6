"""Which files make which field. No pixel is read here."""
