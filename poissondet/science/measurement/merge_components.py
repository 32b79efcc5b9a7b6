"""Which components of a field's model are listed as one source."""

import numpy as np
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles, Integers
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources

_SAME_SOURCE = 1.5
"""Extended components closer than this many of the larger core radius are one source. Two equal
beta models show two peaks from about one core radius apart."""
_DIM_LOBE = 0.1
"""Of the primary's peak brightness. Real subclusters are seldom so dim and so wide."""
_CUSP_FRACTION = 0.05
"""A point at the centre of an extended source, with less of its rate than this, is its cusp. A
cool core leaves about that much over a beta model."""
_CENTRE_CORE_RADII = 0.3
"""The centre is where a beta model is within about a tenth of its peak."""
_LOST_WINGS = 2.5
"""Extended emission of up to this many times what a PSF image lacks may be a point's own wings.
What it lacks is only an extrapolation from its rim."""
_WING_ERROR = 0.1
"""So may this fraction of any point's rate. It is about what lies beyond five half-light radii,
where no PSF is well known."""
_MAX_LOST_CORE = 0.7
"""In half-light radii. However cropped the PSF image, a wider core is real."""


def group_components(field: Field, sources: Sources) -> list[Integers]:
    """The members of each catalogue source, its primary component first.

    A bright cluster needs several beta models, for its core, its outskirts and its lobes. An
    extended component joins the nearest stronger primary if it lies within `_SAME_SOURCE` core
    radii of it, is significant only as its outskirts, or makes no peak of its own. A point joins
    one if it is its cusp.

    Parameters
    ----------
    sources : the field's components, strongest first

    Returns
    -------
    For each catalogue source, its members' places in `sources`.
    """
    members = {index: [index] for index in range(len(sources))}
    radius, rate = sources.core_radius, field.rates(sources)
    half_light = field.psf_sizes(sources.x, sources.y).half_light
    core = np.hypot(radius, half_light / np.sqrt(3))
    wings = _lost_wings(field, sources, rate, half_light)
    for index, point in wings.items():
        members[point] += members.pop(index)
    reach = max(half_light.max(initial=0), _CENTRE_CORE_RADII * radius.max(initial=0))
    may_be_cusp = cKDTree(sources.xy[radius > 0]).query(sources.xy)[0] < reach
    primaries: list[int] = []
    for index in np.argsort(radius == 0, kind="stable").tolist():
        if index in wings or not (radius[index] > 0 or may_be_cusp[index]):
            continue
        distance = sources[primaries].distance_to(sources.xy[index])
        if radius[index] > 0:
            belongs = distance < _SAME_SOURCE * np.maximum(radius[primaries], radius[index])
            belongs |= bool(sources.is_outer_component[index]) & (
                distance < sources.wing_radius[primaries] + radius[index]
            )
            # A dim one whose own wings cover the primary is the lopsided part of its outskirts.
            peaks = rate / core**2
            is_dim = peaks[index] < _DIM_LOBE * np.array(
                [peaks[members[one]].max() for one in primaries]
            )
            belongs |= is_dim & (distance < 2 * _SAME_SOURCE * radius[index])
            slopes = _slope(rate * (radius > 0), core, sources.distance_to(sources.xy[index]))
            steepest = _slope(rate[index], core[index], core[index] / 2)
            # A lobe makes no peak of its own on the slope of the others.
            belongs |= np.array([slopes[members[other]].sum() for other in primaries]) > steepest
        else:
            centre = np.maximum(half_light[index], _CENTRE_CORE_RADII * radius[primaries])
            belongs = (distance < centre) & (rate[index] < _CUSP_FRACTION * rate[primaries])
        if belongs.any():
            members[primaries[np.where(belongs, distance, np.inf).argmin()]] += members.pop(index)
        elif radius[index] > 0:
            primaries.append(index)
    return [np.array(places) for places in members.values()]


def _slope(rate: Doubles, core: Doubles, distance: Doubles) -> Doubles:
    """Of a beta model's brightness, but for a constant factor."""
    return rate * core * distance / (core**2 + distance**2) ** 2.5


def _lost_wings(
    field: Field, sources: Sources, rate: Doubles, half_light: Doubles
) -> dict[int, int]:
    """The extended components that only make up for a PSF's lacking wings, and their points."""
    owners = {}
    for index in np.flatnonzero(sources.is_extended).tolist():
        distance, radius = sources.distance_to(sources.xy[index]), sources.core_radius[index]
        is_cropped = (distance < half_light + radius) & (
            rate[index] < _LOST_WINGS * field.cut_off * rate
        )
        is_concentric = distance < half_light + _CENTRE_CORE_RADII * radius
        could_own = ~sources.is_extended & (
            is_cropped | is_concentric & (rate[index] < _WING_ERROR * rate)
        )
        if could_own.any():
            owners[index] = int(np.argmax(rate * could_own))
    return owners


def least_radius(field: Field, half_light_px: float) -> float:
    """A smaller core may be no more than the wings that a cropped PSF lacks."""
    return min(_LOST_WINGS / 2 * field.cut_off, _MAX_LOST_CORE) * half_light_px
