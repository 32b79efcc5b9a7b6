"""How many fields and copies an injection test needs.

All follows from the number of sources wanted at each faint ratio. The figures below are for the
default of 600.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from poissondet.common.records import DetectionCurve
from poissondet.science.simulation import injection_statistics

_SOURCES_PER_FIELD = 30
"""So 20 fields are sampled."""
_SOURCES_PER_COPY = 3
"""So the copies of very small or crowded fields stop at 200, with larger errors."""
_SOURCES_PER_FALSE, _SOURCES_PER_BLANK = 6, 15
"""So the blank copies stop at 100 expected false detections, or at 40 copies."""


class InjectionArea(NamedTuple):
    """How many sources a field can take, and what its maps predict."""

    name: str
    spacing_px: float
    highest_limit: float
    footprint_px: float
    clear_px: float
    """The part of the footprint where sources may go."""
    match_arcsec: float
    n_false: float
    core_arcsec: float
    """Of the simulated sources; 0 for points."""
    curve: DetectionCurve
    """The mean chance of detection, against a source's rate over its own limit."""

    @property
    def capacity(self) -> float:
        return self.clear_px / self.spacing_px**2


def fields_to_sample(n_sources: int) -> int:
    return math.ceil(n_sources / _SOURCES_PER_FIELD)


def plan_rounds(areas: Sequence[InjectionArea], n_sources: int) -> tuple[int, float]:
    """The copies of each field, and the factor on the spacing that uses up the room left over."""
    capacity = max(sum(area.capacity for area in areas), 1e-9)
    needed = n_sources * injection_statistics.SOURCES_PER_FAINT / capacity
    n_rounds = math.ceil(min(needed, n_sources / _SOURCES_PER_COPY / len(areas)))
    return n_rounds, math.sqrt(max(n_rounds / needed, 1))


def plan_blank_rounds(areas: Sequence[InjectionArea], n_sources: int) -> int:
    """The blank copies of each field."""
    needed = n_sources / _SOURCES_PER_FALSE / max(sum(area.n_false for area in areas), 1e-9)
    return math.ceil(min(needed, n_sources / _SOURCES_PER_BLANK / len(areas)))


def describe_places(areas: Sequence[InjectionArea]) -> dict[str, Any]:
    """What injection.ecsv states of where the sources went."""
    footprints = [area.footprint_px / area.spacing_px**2 for area in areas]
    return {
        "fields": [area.name for area in areas],
        "match_half_light_radii": injection_statistics.MATCH_HALF_LIGHT_RADII,
        "match_arcsec": float(
            np.average([area.match_arcsec for area in areas], weights=footprints)
        ),
        "clear_match_radii": injection_statistics.CLEAR_MATCH_RADII,
        "share_left_out": float(1 - sum(area.capacity for area in areas) / sum(footprints)),
    }
