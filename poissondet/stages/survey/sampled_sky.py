"""What needs only a thin sample of a patch of sky: the extended sources' areas, and confusion."""

from collections import Counter

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.science.survey.confusion import Depth
from poissondet.stages.relations.field_selection import FieldSelection, Located
from poissondet.stages.survey.merge_plan import Layout

SAMPLES = 1500
"""Spread evenly over a patch, they give an area to about 1% of the whole."""
_DEPTHS_PER_DEX = 20
"""Limits are rounded to 6%, over which the confusion changes by a tenth of itself."""


class SkySample:
    """Takes the fields of a patch in turn."""

    def __init__(self, layout: Layout, n_pixels: int) -> None:
        self._layout = layout
        # The golden ratio keeps the sample from lining up with the HEALPix cells.
        size = min(SAMPLES, n_pixels)
        offsets = np.arange(size) * (np.sqrt(5) - 1) / 2 % 1
        chosen = np.unique(((np.arange(size) + offsets) * n_pixels / max(size, 1)).astype(int))
        self._place = np.full(n_pixels, -1)
        self._place[chosen] = np.arange(chosen.size)
        self._missed = np.ones(
            (2, len(layout.cores_arcsec), chosen.size, layout.extended_fluxes.size)
        )
        self._depths: dict[int, Depth] = {}

    def add(self, selection: FieldSelection, at: Located) -> None:
        """The rows of `at` count the pixels of the patch."""
        at = at.part(self._place[at.rows] >= 0)
        if not (selection.sites and at.rows.size):
            return
        places, sites = self._place[at.rows], selection.sites.sites
        limits = 10 ** (
            np.rint(_DEPTHS_PER_DEX * np.log10(at.limits, dtype=float)) / _DEPTHS_PER_DEX
        )
        for place, limit, site in zip(places.tolist(), limits.tolist(), at.sites, strict=True):
            if place not in self._depths or limit < self._depths[place].limit:
                self._depths[place] = Depth(limit, sites[site].beam)

        cores, fluxes = self._layout.cores_arcsec, self._layout.extended_fluxes
        at = at._replace(sites=selection.sites.largest_of_like_psf()[at.sites])
        at = at.part(np.tile(np.arange(places.size), len(cores)))
        every = np.broadcast_to(fluxes, (at.rows.size, fluxes.size))
        chances = selection.extended_chances(at, every, np.repeat(cores, places.size))
        self._missed[:, :, places] *= 1 - chances.reshape(2, len(cores), places.size, -1)

    def extended_areas(self, area_deg2: float) -> Doubles:
        """(detected or called extended, core, flux), given the area that the fields cover."""
        return (1 - self._missed).sum(axis=2) * area_deg2 / max(len(self._depths), 1)

    def depths(self, area_deg2: float) -> dict[Depth, float]:
        """The area of each kind of place, by its deepest field."""
        sizes = Counter(self._depths.values())
        return {depth: size * area_deg2 / len(self._depths) for depth, size in sizes.items()}
