"""Footprint and chip gaps from the counts, where there is no exposure map."""
