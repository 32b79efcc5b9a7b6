"""Users' files, turned into a plan and clean arrays."""
