"""What two point sources do to each other: the brighter gains flux, and the fainter is hidden."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from poissondet.common.records import DetectionCurve
from poissondet.common.typing import Doubles
from poissondet.science.sensitivity.beam import Beam, chance_of_passing, point_source

BRIGHTER_RATIOS = np.geomspace(0.05, 5000, 16)
"""The rates over the limit at which the brighter source is tabulated."""
_RING_EDGES = np.append(np.linspace(0, 3, 10)[:-1], np.geomspace(3, 24, 10))
"""In half-light radii. Blends lie within 3, and only very bright sources reach the last."""
_GRID_STEPS = 7
"""Across the radius of a patch, which is about 2.3 half-light radii."""
_UNRESOLVED_SLOPE = 1.0
"""Of N(>S) below the limit, for a field's own detection curve. X-ray skies have 0.5 to 1.5."""


class PairResponse(NamedTuple):
    """(brighter ratio, ring) tables, where the ring is the distance between the two."""

    ring_areas: Doubles
    """(ring,), in pixels."""
    gain: Doubles
    """The fraction of a neighbour's flux that a source's fit takes, if it is not in the model."""
    gain_halfway: Doubles
    """The same at half the distance, where the fit of two equal sources ends."""
    information: Doubles
    """The fraction of the fainter one's U that is left once the brighter has been fitted."""
    allowance: Doubles
    """The U that the fainter one must exceed, for errors in the brighter one's model."""


@lru_cache(maxsize=256)
def pair_response(beam: Beam) -> PairResponse:
    """The linear response of the Cash fit to a neighbour.

    With the profiles p and q, the model m and the product ⟨p, q⟩ = Σ p q / m over a patch,

        gain = ⟨p, q⟩ / ⟨p, p⟩
        information ∝ ⟨q, q⟩ − ⟨q, p⟩² / ⟨p, p⟩ − ⟨q, p′⟩² / ⟨p′, p′⟩

    where p′ is the derivative by position along the pair (docs/derivations.md).
    """
    source, edges = point_source(beam), beam.half_light * _RING_EDGES
    distances = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)[:, None]
    step = beam.patch_radius / _GRID_STEPS
    y, x = step * (np.mgrid[:_GRID_STEPS, -_GRID_STEPS:_GRID_STEPS] + 0.5)
    inside = np.hypot(x, y) < beam.patch_radius
    x, y, area = x[inside], y[inside], 2 * step**2

    def profile(offset: Doubles | float) -> Doubles:
        return beam.brightness(np.hypot(x - offset, y))

    def derivative(offset: Doubles | float) -> Doubles:
        return (profile(offset + step / 4) - profile(offset - step / 4)) / (step / 2)

    brighter = source.counts_at_limit * BRIGHTER_RATIOS[:, None]
    centred, beside = profile(0), profile(distances)
    own = area / (source.background + brighter * centred)
    norm, derivative_norm = (own @ values[:, None] ** 2 for values in (centred, derivative(0)))
    gain, halfway = ((own * centred) @ other.T / norm for other in (beside, profile(distances / 2)))

    # Now the patch is the fainter one's. It is taken at about the rate at which it would be found,
    # a third of which in the model gives U to third order.
    fainter = source.counts_at_limit * np.maximum(np.sqrt(BRIGHTER_RATIOS) / 2, 1) / 3
    base = source.background + fainter[:, None, None] * centred
    weights = centred * area / (base + brighter[..., None] * beside)
    total, lent = weights @ centred, np.sum(weights * beside, axis=2)
    moved = np.sum(weights * derivative(distances), axis=2)
    left = np.maximum(total - lent**2 / norm - moved**2 / derivative_norm, 0)
    # The sensitivity map already holds the brighter one's wings, capped at the edge of its patch.
    wings = np.minimum(beside, beam.brightness(np.array(beam.patch_radius)))
    as_mapped = area / (base + brighter[..., None] * wings) @ centred**2
    allowance = (2 * beam.psf_tolerance * brighter * lent) ** 2 / total
    return PairResponse(np.pi * np.diff(edges**2), gain, halfway, left / as_mapped, allowance)


def at_ratios(table: Doubles, ratios: Doubles) -> Doubles:
    """A table of `PairResponse` at other rates of the brighter source, as (ratio, ring)."""
    places = np.interp(np.log(ratios), np.log(BRIGHTER_RATIOS), np.arange(BRIGHTER_RATIOS.size))
    below = np.minimum(places.astype(int), BRIGHTER_RATIOS.size - 2)
    weight, logs = (places - below)[:, None], np.log(np.maximum(table, 1e-30))
    return np.exp(logs[below] * (1 - weight) + logs[below + 1] * weight)


def chance_if_beside(beam: Beam, brighter: Doubles, fainter: Doubles) -> Doubles:
    """(brighter, fainter, ring): the chance that the fainter is found beside a detected source."""
    response, excess = pair_response(beam), point_source(beam).excess_at(fainter)[:, None]
    information, allowance = (
        at_ratios(table, brighter)[:, None] for table in (response.information, response.allowance)
    )
    return chance_of_passing(beam, np.maximum(excess * information - allowance, 0))


def with_unresolved(curve: DetectionCurve, beam: Beam, density: float) -> DetectionCurve:
    """The detection curve where undetected sources add noise to the sky.

    Under N(>S) = density × (S / limit)^−α they add the variance α / (2 − α) × density × ∫ gain² to
    a source's rate over the limit. `density` is the number of detections per pixel.
    """
    response = pair_response(beam)
    squares = at_ratios(response.gain, np.ones(1))[0] ** 2 @ response.ring_areas
    sigma = np.sqrt(_UNRESOLVED_SLOPE / (2 - _UNRESOLVED_SLOPE) * density * squares)
    # Three-point Gauss-Hermite quadrature. What the noise alone would give is no detection of it.
    offsets, weights = sigma * np.sqrt(3) * np.array([[-1], [0], [1]]), np.array([1, 4, 1]) / 6
    chances = weights @ curve(np.array(curve.ratios) + offsets)
    chances = (chances - chances[0]) / (1 - chances[0])
    return curve.model_copy(update={"probabilities": tuple(chances.round(6).tolist())})


def with_hidden_area(
    curve: DetectionCurve, beam: Beam, detected: Doubles, area_px: float
) -> DetectionCurve:
    """The curve at a random place, where a brighter detection may absorb a source.

    `detected` holds the rate over the local limit of each point source in this area.
    """
    detected, sizes = np.unique(np.round(np.log10(detected.clip(0.1)), 1), return_counts=True)
    brighter, fainter = 10**detected, np.geomspace(0.3, 30, 13)
    alone = chance_of_passing(beam, point_source(beam).excess_at(fainter))[:, None]
    lost = (1 - chance_if_beside(beam, brighter, fainter) / alone).clip(0)
    areas = lost @ pair_response(beam).ring_areas * (brighter[:, None] > fainter)
    # Bright enough, a source is the one that absorbs.
    ratios = np.array([*curve.ratios, 30, 1000])
    hidden = np.interp(ratios, [*fainter, 1000], [*sizes @ areas / area_px, 0])
    return DetectionCurve(
        ratios=tuple(ratios.tolist()),
        probabilities=tuple((curve(ratios) * np.exp(-hidden)).round(6).tolist()),
        sparsity=curve.sparsity,
        slopes=(*curve.slopes, 0, 0) if curve.slopes else (),
    )
