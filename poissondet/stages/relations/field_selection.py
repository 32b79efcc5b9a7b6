"""One field's selection function: the chance of detection at any place, flux and size."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.products.field_summary import LIMIT_ARRAYS, Quantity, in_band
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.sensitivity.extended_selection import extended_chances, limit_over_core
from poissondet.science.sensitivity.sites import Sites
from poissondet.stages.relations.survey_field import SurveyField

_CURVE_STEP = 0.01
"""Places whose detection curves differ by less than this share one."""
_CORES_PER_OCTAVE = 16
"""Core radii are rounded to 2%, which changes a chance by under 0.015."""


class Located(NamedTuple):
    """The positions that a field covers and owns."""

    rows: Integers
    places: Doubles
    """(2, n) x and y."""
    limits: Floats
    sites: Integers

    def part(self, chosen: np.ndarray) -> "Located":
        return Located(
            self.rows[chosen], self.places[:, chosen], self.limits[chosen], self.sites[chosen]
        )


class FieldSelection:
    """For limits and fluxes of one quantity, in the whole or in one band sample."""

    def __init__(self, field: SurveyField, quantity: Quantity, band: str | None = None) -> None:
        self.field, self._band = field, band
        self.record = field.measured.bands[band] if band else field.measured
        self.read = field.reader(in_band(LIMIT_ARRAYS[quantity], band))
        self.curve = self.record.detection_curve
        self.sites: Sites | None = self.record.sites
        """None in a folder of format 1, where one curve serves the whole field."""

    @cached_property
    def site_map(self) -> Integers:
        return self.field.store.read(in_band("site", self._band)).astype(np.int64)

    def locate(self, ra: Doubles, dec: Doubles) -> Located:
        return self.with_sites(*self.field.locate(self.read, ra, dec))

    def with_sites(self, rows: Integers, places: Doubles, limits: Floats) -> Located:
        sites = np.zeros(rows.size, np.int64)
        if self.sites and len(self.sites.sites) > 1 and rows.size:
            column, row = (np.floor(places + 0.5) // ZONE_PX).astype(int)
            sites = self.site_map[row, column]
        return Located(rows, places, limits, sites)

    def by_curve(self, at: Located) -> Iterator[tuple[Located, float | None]]:
        """The places in sets that share a detection curve, with the sparsity to take it at."""
        curve = self.curve
        if not (self.sites and curve.slopes and at.rows.size):
            yield at, None
            return
        sparsities = np.array([site.sparsity for site in self.sites.sites])
        step = _CURVE_STEP / max(*np.abs(curve.slopes), 1e-6)
        levels = np.rint((sparsities - curve.sparsity) / step).astype(int)
        for level in np.unique(levels).tolist():
            if (chosen := (levels == level)[at.sites]).any():
                yield at.part(chosen), curve.sparsity + level * step

    def point_chances(self, at: Located, fluxes: Doubles) -> Doubles:
        """`fluxes` and the result are (place, k)."""
        chances = np.empty(fluxes.shape)
        for part, sparsity in self.by_curve(at._replace(rows=np.arange(at.rows.size))):
            curve = self.curve.at(sparsity)
            chances[part.rows] = curve(fluxes[part.rows] / part.limits[:, None])
        return chances

    def extended_chances(self, at: Located, fluxes: Doubles, core_arcsec: Doubles) -> Doubles:
        """(2, place, k): the chances of detection and of being called extended.

        `fluxes` are (place, k), and the core radii (place,) and above zero.
        """
        assert self.sites is not None
        cores_px = core_arcsec / self.sites.sites[0].beam.pixel_arcsec
        ratios = fluxes / limit_over_core(self.read, at.places, cores_px)[:, None]
        steps = np.rint(_CORES_PER_OCTAVE * np.log2(cores_px)).astype(int)
        chances = np.empty((2, *ratios.shape))
        for number, step in set(zip(at.sites.tolist(), steps.tolist(), strict=True)):
            site, chosen = self.sites.sites[number], (at.sites == number) & (steps == step)
            core_px = 2 ** (step / _CORES_PER_OCTAVE)
            table = extended_chances(site.beam, self.sites.extent_rule, core_px)
            chances[:, chosen] = table.at(ratios[chosen], self.curve.at(site.sparsity))
        return chances
