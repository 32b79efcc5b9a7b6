"""The inverse of the approximate ⟨U⟩ of Stewart (2009, section 4.1) at every pixel.

With q = S/B, the source adds 2 Σ S φ(a q) to ⟨U⟩, where φ(x) = a [(1 + 1/x) ln(1 + x) - 1]. Over a
PSF's core, and again over its wings, φ is nearly a cubic in the fourth root of q. So four nodes of
`quadrature` stand for an image's whole patch, and give the limit to about 0.2%. Where the
exposure and the background are planes, the nodes are the PSF's own, scaled, and need no sums.
Where only their ratio is, two sums scale them.
"""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import helper, inlined, kernel
from poissondet.kernels.base.lane_types import WIDTH, Lanes
from poissondet.kernels.base.logarithms import log1p
from poissondet.kernels.base.simd import (
    absolute,
    any_lane,
    load,
    load_one,
    look_up,
    maximum,
    minimum,
    multiply_add,
    splat,
    sqrt,
    store,
    where,
    whole_number_bits,
)
from poissondet.kernels.base.stamps import ZONE_PX, Stamps
from poissondet.kernels.maps.panels import (
    CONTRAST,
    EXPOSURE,
    EXPOSURE_TOLERANCE,
    N_MOMENTS,
    PANEL_COLUMNS,
    PANEL_ROWS,
    ZONE_SIZE,
    MapInputs,
    Panel,
    View,
    correlate,
    fill_panel,
    fill_zone,
    keep_covered,
    middle_of,
    new_panel,
    off_plane,
    plane_size,
    zone_view,
)
from poissondet.kernels.maps.quadrature import (
    core_half_width,
    fill_near,
    fill_powers,
    sum_moments,
    two_nodes,
)

_CORE_FRACTION = 0.15
"""Of the PSF's peak. It shares the error of the nodes evenly between the core and the wings."""
_CONTRAST_TOLERANCE = 2 * EXPOSURE_TOLERANCE
"""The limit goes as the root of the background at most."""
_RIPPLE_TOLERANCE, _LEAST_RIPPLED_HALF_WIDTH = 0.06, 8
"""An exposure map that was made on coarser pixels is a staircase. Under so wide a patch, a step or
a dim column of this height changes the nodes so little that the limit stays within 0.5%."""
_NODES_PER_IMAGE = 4
_LEAST_CONTRAST = 1e-25
"""It keeps the background S/q of a node or pixel without signal at 0."""
_LAST_STEP = 0.08
"""The error left after a relative step d is about d² / 15."""
_MAX_STEPS = 60
"""A guard against an endless loop. Two steps are usual."""


class LimitRule(NamedTuple):
    camera_bands: Integers
    """(image), the camera and band of each. Images of one have one relative rate."""
    min_coverage: float
    """An image takes part where more of its patch's PSF than this is usable."""
    targets: Floats
    """Entry n applies where n camera-bands take part."""
    ramps: Floats
    """(knot, 3): the counts, the factor and the slope from there on, of a correction."""
    exact: bool
    """Whether to take no plane for granted, and to end on the sums over the pixels themselves."""


class LimitMaps(NamedTuple):
    """(y, x) maps of the source at the limit. Their rows are padded to whole lanes."""

    amplitude: Floats
    """Corrected."""
    rate_seen: Floats
    """The sum of the relative rates of the camera-bands that see it."""
    counts: Floats
    """What it puts in the patch, before the correction."""


class _Zone(NamedTuple):
    """(…, row, lane) values of the images that take part in a zone, in the order they came."""

    signal: Floats
    """Σ S of each image, and 0 where it takes no part."""
    node_signal: Floats
    node_q: Floats
    seen: Floats
    """Each camera-band's relative rate, where it takes part."""
    corner: Integers
    """(image), as in its `View`; and so is the next."""
    psf: Integers


class _Sums(NamedTuple):
    powers: Floats
    powers_of: Integers
    """(1), the PSF that `powers` holds."""
    moments: Floats
    """Σ S q^(j/4) of the cores, and then of the wings."""
    own_nodes: Floats
    """(psf, node, 2): S and q for an exposure and a background of 1. S is -1 until it is known."""


@kernel
def solve_limit_map(inputs: MapInputs, stamps: Stamps, rule: LimitRule, maps: LimitMaps) -> None:
    """The sensitivity map: at each pixel, the amplitude a whose mean U reaches a threshold.

        2 Σ [(B + aS) ln(1 + aS/B) - aS] = target

    Parameters
    ----------
    inputs : the background B, and the exposure and relative rates that make S of the PSF
    stamps : the PSF of each zone of each image. A zone where the first has -1 is passed over
    rule : the target, and which images take part
    maps : written wherever an image takes part

    References
    ----------
    Stewart 2009, A&A 495, 989, section 4.1.
    """
    n_images, rows, columns = inputs.background.shape
    panel = new_panel(n_images, CONTRAST + 1, stamps)
    zone = _Zone(
        empty((n_images, ZONE_PX, WIDTH), np.float32),
        empty((_NODES_PER_IMAGE * n_images, ZONE_PX, WIDTH), np.float32),
        empty((_NODES_PER_IMAGE * n_images, ZONE_PX, WIDTH), np.float32),
        empty((rule.targets.size - 1, ZONE_PX, WIDTH), np.float32),
        empty(n_images, np.int64),
        empty(n_images, np.int64),
    )
    n_psfs, side, width = stamps.mirrored.shape
    sums = _Sums(
        empty((2 * N_MOMENTS, side, width), np.float32),
        empty(1, np.int64),
        empty((2 * N_MOMENTS, ZONE_PX, WIDTH), np.float32),
        empty((n_psfs, _NODES_PER_IMAGE, 2), np.float32),
    )
    sums.powers_of[0] = sums.own_nodes[:] = -1

    for top in range(0, rows, PANEL_ROWS):
        for left in range(0, columns, PANEL_COLUMNS):
            for k in range(n_images):
                fill_panel(panel, k, inputs, k, top, left)
            for y in range(top, min(top + PANEL_ROWS, rows), ZONE_PX):
                for x in range(left, min(left + PANEL_COLUMNS, columns), WIDTH):
                    if stamps.zones[0, y // ZONE_PX, x // ZONE_PX] < 0:
                        continue
                    n, all_even = 0, True
                    for camera_band in range(len(zone.seen)):
                        fill_zone(zone.seen[camera_band], 0.0)
                    for k in range(n_images):
                        zone.psf[n] = stamps.zones[k, y // ZONE_PX, x // ZONE_PX]
                        psf = zone.psf[n]
                        view = zone_view(panel, k, stamps.half_width, psf, y - top, x - left)
                        if not view.most_exposure > 0:
                            continue
                        unevenness = np.inf if rule.exact else _unevenness(panel, view, stamps)
                        is_even = unevenness <= EXPOSURE_TOLERANCE
                        all_even &= is_even
                        if unevenness < np.inf:
                            _scale_own_nodes(zone, n, panel, view, stamps, sums, is_even)
                        else:
                            _sum_nodes(zone, n, panel, view, stamps, sums)
                            if not keep_covered(
                                panel, view, stamps, rule.min_coverage, zone.signal[n]
                            ):
                                continue
                        _admit(zone, n, view, rule.camera_bands[k], inputs.relative_rates[k])
                        n += 1
                    if n:
                        _solve_zone(panel, stamps, rule, zone, n, (y, x, all_even), maps)


@inlined
def _unevenness(panel: Panel, view: View, stamps: Stamps) -> float:
    """That of the exposure under a zone's patches, or inf if it or the contrast needs the sums."""
    size, half_width = plane_size(panel), stamps.half_width[view.psf]
    own = off_plane(panel.planes, view.corner + EXPOSURE * size, half_width)
    if own > (_RIPPLE_TOLERANCE if half_width >= _LEAST_RIPPLED_HALF_WIDTH else EXPOSURE_TOLERANCE):
        return np.inf
    of_contrast = off_plane(panel.planes, view.corner + CONTRAST * size, half_width)
    return own if of_contrast <= _CONTRAST_TOLERANCE else np.inf


@inlined
def _sum_nodes(zone: _Zone, n: int, panel: Panel, view: View, stamps: Stamps, sums: _Sums) -> None:
    """Write the nodes and Σ S of the zone's image number `n`."""
    fill_near(panel, view, stamps.half_width[view.psf], True, 1.0)
    _nodes_of_near(zone, n, panel, stamps, view.psf, sums)


@helper
def _nodes_of_near(
    zone: _Zone, n: int, panel: Panel, stamps: Stamps, psf: int, sums: _Sums
) -> None:
    core, powers, moments = core_half_width(stamps, psf, _CORE_FRACTION), sums.powers, sums.moments
    if sums.powers_of[0] != psf:
        fill_powers(stamps, psf, core, True, powers)
        sums.powers_of[0] = psf
    sum_moments(panel, powers, core, moments)
    sum_moments(panel, powers[N_MOMENTS:], stamps.half_width[psf], moments[N_MOMENTS:])
    for at in range(0, ZONE_SIZE, WIDTH):
        wings, to = at + N_MOMENTS * ZONE_SIZE, n * _NODES_PER_IMAGE * ZONE_SIZE + at
        store(zone.signal, n * ZONE_SIZE + at, load(moments, at) + load(moments, wings))
        for part in (at, wings):
            for signal, root in two_nodes(moments, part):
                store(zone.node_signal, to, signal)
                store(zone.node_q, to, maximum((root * root) * (root * root), _LEAST_CONTRAST))
                to += ZONE_SIZE


@inlined
def _scale_own_nodes(
    zone: _Zone, n: int, panel: Panel, view: View, stamps: Stamps, sums: _Sums, is_even: bool
) -> None:
    """The same as `_sum_nodes`, where the exposure only weights the core and wings as wholes."""
    own, first = sums.own_nodes[view.psf], n * _NODES_PER_IMAGE
    if own[0, 0] < 0:
        panel.near[:] = 1
        _nodes_of_near(zone, n, panel, stamps, view.psf, sums)
        for node in range(_NODES_PER_IMAGE):
            own[node, 0] = zone.node_signal[first + node, 0, 0]
            own[node, 1] = zone.node_q[first + node, 0, 0]
    corner, parts = view.corner + EXPOSURE * plane_size(panel), sums.moments
    for part in range(0 if is_even else 2):
        half_width = (
            stamps.half_width[view.psf]
            if part
            else core_half_width(stamps, view.psf, _CORE_FRACTION)
        )
        correlate(panel.planes, corner, stamps.mirrored, view.psf, half_width, parts[part])
    per_core, per_wings = (
        1 / (own[0, 0] + own[1, 0]),
        1 / max(own[2, 0] + own[3, 0], _LEAST_CONTRAST),
    )
    for row in range(ZONE_PX):
        at, to = row * panel.planes.shape[2], row * WIDTH
        in_core = in_wings = load(panel.planes, corner + at)
        if not is_even:
            in_core = load(parts, to) * per_core
            in_wings = maximum(load(parts, ZONE_SIZE + to) - load(parts, to), 0) * per_wings
        contrast, signal = (
            load(panel.planes, view.corner + CONTRAST * plane_size(panel) + at),
            splat(0),
        )
        for node in range(_NODES_PER_IMAGE):
            share = (in_core if node < _NODES_PER_IMAGE // 2 else in_wings) * own[node, 0]
            store(zone.node_signal, (first + node) * ZONE_SIZE + to, share)
            store(
                zone.node_q,
                (first + node) * ZONE_SIZE + to,
                maximum(contrast * own[node, 1], _LEAST_CONTRAST),
            )
            signal = signal + share
        store(zone.signal, n * ZONE_SIZE + to, signal)


@inlined
def _admit(zone: _Zone, n: int, view: View, camera_band: int, rate: float) -> None:
    """Let image number `n` count in the patches that it takes part in, and in those alone."""
    zone.corner[n] = view.corner
    for at in range(0, ZONE_SIZE, WIDTH):
        joins, to = load(zone.signal, n * ZONE_SIZE + at) > 0, camera_band * ZONE_SIZE + at
        store(zone.seen, to, where(joins, rate, load(zone.seen, to)))
        for node in range(_NODES_PER_IMAGE):
            to = (n * _NODES_PER_IMAGE + node) * ZONE_SIZE + at
            store(zone.node_signal, to, where(joins, load(zone.node_signal, to), 0))


@helper
def _solve_zone(
    panel: Panel,
    stamps: Stamps,
    rule: LimitRule,
    zone: _Zone,
    n: int,
    place: tuple[int, int, bool],
    maps: LimitMaps,
) -> None:
    """Write the maps of the zone at (y, x), in which `n` images take part.

    If all are even, its first and last rows are solved, and the others lie on a line between.
    """
    (y, x, is_even), (rows, columns), last = place, maps.amplitude.shape, ZONE_PX - 1
    for row in range(0, min(ZONE_PX, rows - y), last if is_even else 1):
        n_seen = rate = splat(0)
        for at in range(row * WIDTH, zone.seen.size, ZONE_SIZE):
            rate, n_seen = rate + load(zone.seen, at), n_seen + where(load(zone.seen, at) > 0, 1, 0)
        store(panel.spare, 0, whole_number_bits(maximum(n_seen - 1, 0)))
        _, target = look_up(rule.targets, 0, panel.spare, 0)
        a, counts = _solve_row(panel, stamps, zone, n, row, target * 0.5, rule.exact)
        at = (y + row) * columns + x
        store(maps.amplitude, at, a * _correction(rule.ramps, counts))
        store(maps.rate_seen, at, rate)
        store(maps.counts, at, counts)
    if is_even:  # An even zone is whole, since the zeros beyond an edge are no plane.
        for values in maps:
            start = load(values, y * columns + x)
            slope = (load(values, (y + last) * columns + x) - start) / last
            for row in range(1, last):
                store(values, (y + row) * columns + x, multiply_add(slope, row, start))


@inlined
def _solve_row(
    panel: Panel, stamps: Stamps, zone: _Zone, n: int, row: int, goal: Lanes, exact: bool
) -> tuple[Lanes, Lanes]:
    """The amplitude at which the source adds twice the goal to ⟨U⟩, and its counts."""
    signal = variance = splat(0)
    for at in range(row * WIDTH, n * _NODES_PER_IMAGE * ZONE_SIZE, ZONE_SIZE):
        signal = signal + load(zone.node_signal, at)
        variance = multiply_add(load(zone.node_signal, at), load(zone.node_q, at), variance)
    # The limit for many counts, plus the term for few from Bernstein's inequality.
    a = sqrt(2 * goal / variance) + goal / (3 * signal)
    for on_pixels in range(1 + exact):
        a, moving = where((a > 0) & (splat(np.inf) > a), a, goal / signal), signal > 0
        for _ in range(_MAX_STEPS):
            if not any_lane(moving):
                break
            if on_pixels:
                value, slope = _on_pixels(panel, stamps, zone, n, row, a)
            else:
                value, slope = _on_nodes(zone, n, row, a)
            factor = _power_law_step(value, slope, goal)
            a = where(moving, a * factor, a)
            moving = moving & (absolute(factor - 1) > _LAST_STEP)
    return where(signal > 0, a, np.nan), where(signal > 0, a * signal, 0)


@inlined
def _on_nodes(zone: _Zone, n: int, row: int, a: Lanes) -> tuple[Lanes, Lanes]:
    """Σ [(B + aS) ln(1 + aq) - aS], and its derivative by ln a."""
    value = slope = splat(0)
    for at in range(row * WIDTH, n * _NODES_PER_IMAGE * ZONE_SIZE, ZONE_SIZE):
        q = load(zone.node_q, at)
        value, slope = _add_term(load(zone.node_signal, at) / q, a * q, value, slope)
    return value + slope, slope


@inlined
def _on_pixels(
    panel: Panel, stamps: Stamps, zone: _Zone, n: int, row: int, a: Lanes
) -> tuple[Lanes, Lanes]:
    """The same, exactly."""
    planes, size, width = panel.planes, plane_size(panel), panel.planes.shape[2]
    value = slope = splat(0)
    for k in range(n):
        joins = where(load(zone.signal, k * ZONE_SIZE + row * WIDTH) > 0, a, 0)
        half_width = stamps.half_width[zone.psf[k]]
        for j in range(-half_width, half_width + 1):
            at = zone.corner[k] + (row + j) * width
            in_stamp = middle_of(stamps.mirrored, zone.psf[k]) + j * stamps.mirrored.shape[2]
            for i in range(-half_width, half_width + 1):
                contrast = load(planes, at + i + CONTRAST * size)
                background = load(planes, at + i + EXPOSURE * size) / maximum(
                    contrast, _LEAST_CONTRAST
                )
                excess = joins * load_one(stamps.mirrored, in_stamp - i) * contrast
                value, slope = _add_term(background, excess, value, slope)
    return value + slope, slope


@inlined
def _add_term(background: Lanes, excess: Lanes, rest: Lanes, slope: Lanes) -> tuple[Lanes, Lanes]:
    """Add B [ln(1 + x) - x] and B x ln(1 + x), for the relative excess x."""
    logarithm = log1p(excess)
    return (
        multiply_add(background, logarithm - excess, rest),
        multiply_add(background * excess, logarithm, slope),
    )


@inlined
def _power_law_step(value: Lanes, slope: Lanes, goal: Lanes) -> Lanes:
    """The factor on a that reaches the goal if the value is a power of a (a Padé form of it)."""
    spread = maximum(slope / value, 1.001) * (goal + value)
    return (spread + (goal - value)) / (spread - (goal - value))


@inlined
def _correction(ramps: Floats, counts: Lanes) -> Lanes:
    """Linear between the knots, and constant beyond them."""
    factor = splat(ramps[0, 1])
    for knot in range(len(ramps) - 1):
        start, end, slope = ramps[knot, 0], ramps[knot + 1, 0], ramps[knot, 2]
        factor = multiply_add(minimum(maximum(counts, start), end) - start, slope, factor)
    return factor
