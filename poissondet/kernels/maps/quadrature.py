"""Many pixels of a patch, replaced by the two that have the same first four moments.

Both maps need sums Σ w f(t) over a patch, where f is smooth and changes with the amplitude. With
w and t each a product of a PSF and a plane, the moments Σ w tʲ are four correlations. They give the
two nodes of Gauss's rule, which is exact where f is a cubic, whatever the gaps and edges.
"""

from typing import NamedTuple

from poissondet.common.typing import Floats
from poissondet.kernels.base.jit import helper, inlined
from poissondet.kernels.base.lane_types import WIDTH, Lanes
from poissondet.kernels.base.simd import (
    absolute,
    lane_numbers,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where,
)
from poissondet.kernels.base.stamps import ZONE_PX, Stamps
from poissondet.kernels.maps.panels import (
    CONTRAST,
    COUNTS,
    EXPOSURE,
    N_MOMENTS,
    ZONE_SIZE,
    Panel,
    View,
    correlate,
    middle_of,
    near_corner,
    plane_size,
)

_LEAST_VARIANCE, _LEAST_NODE = 1e-4, 1e-3
"""In units of the mean. They keep the nodes apart and positive where rounding is all there is."""


class Node(NamedTuple):
    weight: Lanes
    value: Lanes


@inlined
def core_half_width(stamps: Stamps, psf: int, fraction: float) -> int:
    """That of the least square outside which the PSF is at most this fraction of its peak."""
    envelope, half_width = stamps.envelope[psf], 0
    while envelope[half_width + 1] > fraction * envelope[0]:
        half_width += 1
    return half_width


@helper
def fill_powers(stamps: Stamps, psf: int, core: int, of_fourth_root: bool, powers: Floats) -> None:
    """Write 2 × 4 stamps p tʲ: of the whole PSF p, then with 0 in a core of this half-width.

    t is p, or its fourth root.
    """
    _, side, width = powers.shape
    half_width, size = stamps.half_width[psf], side * width
    for row in range(-half_width, half_width + 1):
        for column in range(-half_width, half_width + 1, WIDTH):
            power = load(stamps.mirrored, middle_of(stamps.mirrored, psf) + row * width + column)
            factor = sqrt(sqrt(power)) if of_fourth_root else power
            in_wings = maximum(absolute(lane_numbers() + column), abs(row)) > core
            for j in range(N_MOMENTS):
                at = middle_of(powers, j) + row * width + column
                store(powers, at, power)
                store(powers, at + N_MOMENTS * size, where(in_wings, power, 0))
                power = power * factor


@inlined
def fill_near(
    panel: Panel, view: View, half_width: int, of_fourth_root: bool, scale: float
) -> None:
    """Fill `panel.near` with the planes that go with `fill_powers`, under a zone's patches.

    They are E (E/B)^(j/4), or else c (scale E/B)^(j + 1).
    """
    planes, size, near_size = panel.planes, plane_size(panel), panel.near[0].size
    for row in range(-half_width, ZONE_PX + half_width):
        for step in range(-half_width, WIDTH + half_width, WIDTH):
            at = view.corner + row * planes.shape[2] + min(step, half_width)
            to = near_corner(panel) + row * panel.near.shape[2] + min(step, half_width)
            factor = load(planes, at + CONTRAST * size) * scale
            if of_fourth_root:
                power, factor = load(planes, at + EXPOSURE * size), sqrt(sqrt(factor))
            else:
                power = load(planes, at + COUNTS * size) * factor
            for j in range(N_MOMENTS):
                store(panel.near, to + j * near_size, power)
                power = power * factor


@inlined
def sum_moments(panel: Panel, powers: Floats, half_width: int, out: Floats) -> None:
    """Write a zone's (moment, row, lane) values, from `panel.near` and the first four stamps."""
    for j in range(N_MOMENTS):
        corner = near_corner(panel) + j * panel.near[0].size
        correlate(panel.near, corner, powers, j, half_width, out[j])


@inlined
def two_nodes(moments: Floats, at: int) -> tuple[Node, Node]:
    """Gauss's rule from the moments at a place in a zone. The weights are 0 if all w are.

    With the variance v and the third central moment 2 k v, the nodes lie k ± √(k² + v) from the
    mean.
    """
    total, first = load(moments, at), load(moments, at + ZONE_SIZE)
    per_first = 1 / first
    per_mean = total * per_first
    variance = load(moments, at + 2 * ZONE_SIZE) * per_first * per_mean - 1
    third = load(moments, at + 3 * ZONE_SIZE) * per_first * per_mean * per_mean - 3 * variance - 1
    variance = maximum(variance, _LEAST_VARIANCE)
    skew = minimum(maximum(third / (2 * variance), -0.5), 1 / _LEAST_VARIANCE)
    above = skew + sqrt(skew * skew + variance)
    below = variance / above
    mean, share = where(first > 0, 1 / per_mean, 0), total / (above + below)
    return (
        Node(share * below, mean * (1 + above)),
        Node(share * above, mean * maximum(1 - below, _LEAST_NODE)),
    )
