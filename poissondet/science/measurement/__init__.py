"""A detection's row: rates, errors and flags."""
