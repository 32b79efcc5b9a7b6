"""The work of `compare`, which repeats Stewart (2009)."""
