"""Which components of a field's model are listed as one source."""

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.kernels.fit.psf_evaluation import AMPLITUDES, IS_HALO, RADIUS, WING_RADIUS, X, Y
from poissondet.science.model.field import Field

_SAME_HALO = 1.5
"""Extended components closer than this many of the larger core radius are one source."""
_CUSP_SHARE = 0.05
"""A point at the centre of an extended source, with less of its rate than this, is its cusp."""
_LOST_WINGS = 2.5
"""Extended light of up to this many times what a PSF image lacks may be a point's own wings."""


def group_components(field: Field, sources: Doubles) -> list[NDArray[np.int64]]:
    """The components of each source, its head first. A cluster may need a core, halo and lobes."""
    parts = {index: [index] for index in range(len(sources))}
    radius, rate = sources[:, RADIUS], sources[:, AMPLITUDES:] @ field.rate_per_amplitude
    half_light = field.psf_sizes(sources[:, X], sources[:, Y])[:, 1]
    core = np.hypot(radius, half_light / np.sqrt(3))
    wings = _lost_wings(field, sources, rate, half_light)
    for index, point in wings.items():
        parts[point] += parts.pop(index)
    heads: list[int] = []
    for index in np.argsort(radius == 0, kind="stable").tolist():
        if index in wings:
            continue
        distance = np.hypot(*(sources[heads, :2] - sources[index, :2]).T)
        if radius[index] > 0:
            belongs = distance < _SAME_HALO * np.maximum(radius[heads], radius[index])
            belongs |= bool(sources[index, IS_HALO]) & (
                distance < sources[heads, WING_RADIUS] + radius[index]
            )
            apart = np.hypot(*(sources[:, :2] - sources[index, :2]).T)
            slopes = _slope(rate * (radius > 0), core, apart)
            steepest = _slope(rate[index], core[index], core[index] / 2)
            # A lobe makes no peak of its own on the slope of the rest.
            belongs |= np.array([slopes[parts[head]].sum() for head in heads]) > steepest
        else:
            belongs = distance < np.maximum(half_light[index], 0.3 * radius[heads])
            belongs &= rate[index] < _CUSP_SHARE * rate[heads]
        if belongs.any():
            parts[heads[np.where(belongs, distance, np.inf).argmin()]] += parts.pop(index)
        elif radius[index] > 0:
            heads.append(index)
    return [np.array(members) for members in parts.values()]


def _slope(rate: Doubles, core: Doubles, distance: Doubles) -> Doubles:
    """Of a beta model's brightness, but for a constant factor."""
    return rate * core * distance / (core**2 + distance**2) ** 2.5


def _lost_wings(
    field: Field, sources: Doubles, rate: Doubles, half_light: Doubles
) -> dict[int, int]:
    """The extended components that only make up for a cropped PSF, and the point of each."""
    owners = {}
    for index in np.flatnonzero((sources[:, RADIUS] > 0) & (field.cut_off > 0)).tolist():
        distance = np.hypot(*(sources[:, :2] - sources[index, :2]).T)
        could_own = (sources[:, RADIUS] == 0) & (distance < half_light + sources[index, RADIUS])
        could_own &= rate[index] < _LOST_WINGS * field.cut_off * rate
        if could_own.any():
            owners[index] = int(np.argmax(rate * could_own))
    return owners


def least_radius(field: Field, half_light_px: float) -> float:
    """A smaller core may be no more than the wings that a cropped PSF lacks."""
    return min(_LOST_WINGS / 2 * field.cut_off, 0.7) * half_light_px
