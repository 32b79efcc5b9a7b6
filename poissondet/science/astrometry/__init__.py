"""Tying fields to the sky and to each other: pairs are matched, then all are solved at once."""
