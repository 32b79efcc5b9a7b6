"""The kinds of place in a field, by their PSF and by the counts that a source at the limit has."""

from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Record
from poissondet.common.typing import Doubles, Integers
from poissondet.science.sensitivity.beam import Beam, king_slope
from poissondet.science.sensitivity.extended_selection import ExtentRule

if TYPE_CHECKING:  # the merge reads these records, and must load no kernel
    from poissondet.science.model.field import Field

SPARSITY_STEP = 0.04
"""Of one over the root of the counts at the limit. Within it a detection curve changes by ±0.01."""
_SITES_PER_OCTAVE, _BEAMS_PER_OCTAVE = 6, 16
"""Of the half-light radius. A site's own mean is rounded more finely, to share tables."""


class Site(Record):
    beam: Beam
    sparsity: float
    """The mean of one over the root of the counts at the limit."""
    n_zones: int


class Sites(Record):
    """By falling area. The stored array `site` gives each PSF zone's place among them."""

    sites: tuple[Site, ...]
    extent_rule: ExtentRule

    @classmethod
    def of(
        cls,
        field: "Field",
        likelihood: float,
        sparsity: Doubles,
        kept: NDArray[np.bool_] | None = None,
    ) -> tuple[Self, Integers] | None:
        """With their map, given each zone's sparsity; None where all zones have NaN.

        `kept` marks the images that have exposure, if not all do.
        """
        known = np.isfinite(sparsity)
        if not known.any():
            return None
        sparsity = np.where(known, sparsity, np.median(sparsity[known]))
        octaves = np.log2(field.zone_sizes.half_light.astype(float))
        kinds = 1000 * np.rint(_SITES_PER_OCTAVE * octaves) + _steps(sparsity)
        _, firsts, of_zone = np.unique(kinds.ravel(), return_index=True, return_inverse=True)
        means = [
            np.bincount(of_zone, v.ravel()) / np.bincount(of_zone) for v in (octaves, sparsity)
        ]
        sizes = np.bincount(of_zone, known.ravel()).astype(int)
        order = np.argsort(-sizes, kind="stable")
        beam = partial(
            _beam, field, likelihood, np.ones(field.n_images, bool) if kept is None else kept
        )
        sites = [
            Site(
                beam=beam(firsts[n], means[0][n], means[1][n]),
                sparsity=round(means[1][n], 4),
                n_zones=sizes[n],
            )
            for n in order
        ]
        least = field.settings.min_extent_likelihood if field.settings.extended else None
        record = cls(
            sites=tuple(sites),
            extent_rule=ExtentRule(
                least, round(field.extent_tolerance, 2), field.sizes.max_aperture
            ),
        )
        return record, np.argsort(order)[of_zone].reshape(sparsity.shape)

    def largest_of_like_psf(self) -> Integers:
        """For each site, the largest of those whose PSF is as wide to within about a quarter."""
        widths = np.array([site.beam.half_light for site in self.sites])
        kinds = np.rint(1.5 * np.log2(widths / widths[0]))
        _, firsts, of_site = np.unique(kinds, return_index=True, return_inverse=True)
        return firsts[of_site]


def _steps(sparsity: Doubles | float) -> Doubles:
    return np.clip(np.rint(np.divide(sparsity, SPARSITY_STEP)), 1, 50)


def _beam(
    field: "Field",
    likelihood: float,
    kept: NDArray[np.bool_],
    zone: int,
    octaves: float,
    sparsity: float,
) -> Beam:
    """The shape of the PSF is that of the zone's most sensitive image."""
    image = np.argmax(field.relative_rates * kept)
    number = field.grid_zones[image].flat[zone]
    table, pixel = field.tables[number], field.psfs[number][1]
    patch_radius = len(table.stamp) / np.sqrt(np.pi)
    return Beam(
        half_light=round(2 ** (round(octaves * _BEAMS_PER_OCTAVE) / _BEAMS_PER_OCTAVE), 3),
        slope=king_slope(table.half_light_px, patch_radius, float(table.stamp.sum())),
        patch_radius=round(patch_radius, 2),
        limit_counts=round(float(_steps(sparsity) * SPARSITY_STEP) ** -2, 2),
        n_amplitudes=np.unique(field.amplitude_index[kept]).size,
        min_likelihood=round(4 * likelihood) / 4,
        psf_tolerance=field.settings.psf_tolerance,
        pixel_arcsec=float(f"{pixel.arcsec:.3g}"),
    )
