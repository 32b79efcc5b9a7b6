"""The declaration of a column."""

from typing import NamedTuple

RATE_UNIT = "{rate}"
"""Stands for the survey's unit of rate, which follows from that of its exposure maps."""
EXPOSURE_UNIT = "{exposure}"
FLUX_UNIT = "erg / (s cm2)"


class Column(NamedTuple):
    """`dtype` is a NumPy type code, or `str`."""

    name: str
    dtype: str
    unit: str
    description: str
