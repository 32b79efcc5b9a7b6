"""The Cash map. `science.maps.numpy_reference` does the same in plain NumPy.

Where the background is sparse, the amplitude is fitted to a list of the pixels with counts. Where
most pixels have some, it is fitted to those of the PSF's core and to two nodes of `quadrature` that
stand for the wings. If the source is then too bright for the nodes, the list is used after all.
Each pixel's own patch decides, so the result does not depend on where a zone begins.
"""

import math
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import helper, inlined, kernel
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.simd import any_lane, load, load_one, maximum, splat, store, where
from poissondet.kernels.base.stamps import PAD, ZONE_PX, Stamps
from poissondet.kernels.maps.amplitude_solver import (
    COARSE_STEP,
    FINE_STEP,
    STRIDE,
    Patches,
    entry_at,
    fit_amplitudes,
    new_patches,
)
from poissondet.kernels.maps.panels import (
    CONTRAST,
    COUNTS,
    EXPOSURE,
    EXPOSURE_TOLERANCE,
    N_MOMENTS,
    PANEL_COLUMNS,
    PANEL_ROWS,
    ZONE_SIZE,
    MapInputs,
    Panel,
    View,
    copy_plane,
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
from poissondet.kernels.maps.photon_lists import (
    Photons,
    add_photons,
    list_photons,
    new_photons,
)
from poissondet.kernels.maps.quadrature import (
    core_half_width,
    fill_near,
    fill_powers,
    sum_moments,
    two_nodes,
)

_DENSE_BACKGROUND = 0.3
"""Counts per pixel. Below it a list of the photons is quicker than the nodes."""
_CORE_FRACTION = 0.25
"""Of the PSF's peak. With fainter wings than this, noise is seldom too bright for the nodes."""
_LEAST_EXCESS, _MOST_EXCESS = -1 / 3, 0.5
"""While a q stays within these in all the wings, the nodes give their part of y to 10⁻⁴."""
_WINGS_SLACK = 1.1
"""A floor on the wings' largest q, over that of an even background. It mostly saves seeking it."""
_LEAST_SCALED_Q = 1e-8
"""The fourth power of a smaller q underflows."""


class SharedAmplitudes(NamedTuple):
    """Which images are fitted together, and how."""

    images: Integers
    """Those of each amplitude in turn."""
    starts: Integers
    """Where each amplitude's begin, and the last one's end."""
    min_coverage: float
    """An image takes part where more of its patch's PSF than this is usable."""
    exact: bool
    """Otherwise, on a sparse background, the fit stops sooner and an exposure that is nearly a
    plane is taken for one. U is then right to about 0.1% and the amplitude to 1%."""


class AmplitudeMaps(NamedTuple):
    """(y, x) sums over the amplitudes of U, a and 1. Their rows are padded to whole lanes."""

    statistic: Floats
    amplitude: Floats
    n_fitted: Floats


class _Images(NamedTuple):
    """(slot, …): the images that share the amplitude, as the present zone sees them."""

    signal: Floats
    """Σ S, and 0 where the image takes no part."""
    psf: Integers
    """-1 if it takes none at all."""
    is_listed: Integers
    """Whether its photons have been listed for the present column of zones."""


class _Wings(NamedTuple):
    powers: Floats
    powers_of: Integers
    """(1), the PSF that `powers` holds."""
    moments: Floats
    q_max: Floats
    """A zone's values: at least the largest q outside the cores, or inf if the nodes are void."""


class _Work(NamedTuple):
    panel: Panel
    photons: Photons
    patches: Patches
    wings: _Wings
    totals: Floats
    """(map, row, column): the panel's part of `AmplitudeMaps`."""


@kernel
def fit_amplitude_map(
    counts: Floats,
    inputs: MapInputs,
    stamps: Stamps,
    shared: SharedAmplitudes,
    maps: AmplitudeMaps,
) -> None:
    """The Cash map: the likelihood ratio of a source at the middle of each pixel.

        U = 2 Σ c ln(1 + a S/B) - 2 a Σ S,  at the best a ≥ -min(B/S)

    Parameters
    ----------
    counts : (image, y, x)
    inputs : the background B, and the exposure and relative rates that make S of the PSF
    stamps : the PSF of each zone of each image. A zone where the first has -1 is passed over
    shared : the images of each amplitude
    maps : they must hold zeros, which are left where no image takes part

    References
    ----------
    Cash 1979, ApJ 228, 939; Stewart 2009, A&A 495, 989, appendix A.
    """
    (_, rows, columns), (_, side, width), n = counts.shape, stamps.mirrored.shape, 0
    for amplitude in range(shared.starts.size - 1):
        n = max(n, shared.starts[amplitude + 1] - shared.starts[amplitude])
    panel = new_panel(n, COUNTS + 1, stamps)
    photons, patches = new_photons(n, panel), new_patches(n * (side + 1) * (side + PAD))
    totals = empty((len(maps), PANEL_ROWS, PANEL_COLUMNS), np.float32)
    images = _Images(empty((n, ZONE_PX, WIDTH), np.float32), empty(n, np.int64), empty(n, np.int64))
    wings = _Wings(
        empty((2 * N_MOMENTS, side, width), np.float32),
        empty(1, np.int64),
        empty((N_MOMENTS, ZONE_PX, WIDTH), np.float32),
        empty((ZONE_PX, WIDTH), np.float32),
    )
    wings.powers_of[0], totals[:] = -1, 0
    work = _Work(panel, photons, patches, wings, totals)

    for top in range(0, rows, PANEL_ROWS):
        for left in range(0, columns, PANEL_COLUMNS):
            zones = stamps.zones[
                :,
                top // ZONE_PX : (top + PANEL_ROWS) // ZONE_PX,
                left // ZONE_PX : (left + PANEL_COLUMNS) // ZONE_PX,
            ]
            is_used = False
            for amplitude in range(shared.starts.size - 1 if _any_sought(zones) else 0):
                members = shared.images[shared.starts[amplitude] : shared.starts[amplitude + 1]]
                if _fill_planes(panel, counts, inputs, members, top, left):
                    own = _Images(images.signal, images.psf[: members.size], images.is_listed)
                    _fit_panel(work, own, stamps, zones, members, shared)
                    is_used = True
            if is_used:
                _move_to_maps(totals, maps, top, left)


@inlined
def _any_sought(zones: np.ndarray) -> bool:
    is_sought = False
    for row in range(zones.shape[1]):
        for column in range(zones.shape[2]):
            is_sought |= zones[0, row, column] >= 0
    return is_sought


@inlined
def _fill_planes(
    panel: Panel, counts: Floats, inputs: MapInputs, members: Integers, top: int, left: int
) -> bool:
    """Copy the members, with counts on usable pixels only. Returns whether any is exposed."""
    planes, size, is_used = panel.planes, plane_size(panel), False
    for slot, k in enumerate(members):
        if fill_panel(panel, slot, inputs, k, top, left):
            is_used, first = True, slot * panel.n_planes * size
            copy_plane(panel, slot, COUNTS, counts, k, top - panel.margin, left - panel.margin)
            for at in range(first, first + size, WIDTH):
                own, exposure = load(planes, at + COUNTS * size), load(planes, at + EXPOSURE * size)
                store(planes, at + COUNTS * size, where((exposure > 0) & (own > 0), own, 0))
    return is_used


@helper
def _fit_panel(
    work: _Work,
    images: _Images,
    stamps: Stamps,
    zones: np.ndarray,
    members: Integers,
    shared: SharedAmplitudes,
) -> None:
    """Add one amplitude's results to the totals. `zones` are the panel's own."""
    panel, photons, patches, wings, totals = work
    for x in range(0, zones.shape[2] * ZONE_PX, WIDTH):
        images.is_listed[:] = False
        for y in range(0, zones.shape[1] * ZONE_PX, ZONE_PX):
            if zones[0, y // ZONE_PX, x // ZONE_PX] < 0:
                continue
            for slot, k in enumerate(members):
                images.psf[slot] = zones[k, y // ZONE_PX, x // ZONE_PX]
            if not _sum_patches(patches, panel, images, stamps, (y, x), shared):
                continue
            if _any_wanted(patches):  # those on a dense background
                _fit_with_nodes(patches, panel, images, stamps, (y, x), wings)
                _add_to_totals(patches, totals, y, x)
            if not _want_the_rest(patches):
                continue
            patches.n_entries[:] = 0
            for slot, psf in enumerate(images.psf):
                if psf < 0:
                    continue
                if not images.is_listed[slot]:
                    psfs = zones[members[slot], :, x // ZONE_PX]
                    list_photons(photons, panel, slot, x, stamps, psfs)
                    images.is_listed[slot] = True
                top, signal = y + panel.margin, images.signal[slot]
                add_photons(patches, photons, slot, top, stamps, psf, signal)
            fit_amplitudes(patches, FINE_STEP if shared.exact else COARSE_STEP)
            _add_to_totals(patches, totals, y, x)


@inlined
def _sum_patches(
    patches: Patches,
    panel: Panel,
    images: _Images,
    stamps: Stamps,
    corner: tuple[int, int],
    shared: SharedAmplitudes,
) -> bool:
    """Fill in Σ S and the largest q, and want the patches on a dense background.

    Returns whether any image takes part.
    """
    planes, size, width, is_used = panel.planes, plane_size(panel), panel.planes.shape[2], False
    surplus = patches.wanted
    for values in (patches.signal, patches.q_max, surplus):
        fill_zone(values, 0.0)
    for slot, psf in enumerate(images.psf):
        view = zone_view(panel, slot, stamps.half_width, psf, corner[0], corner[1])
        signal, images.psf[slot] = images.signal[slot], -1
        if not view.most_exposure > 0:
            continue
        first, half_width = view.corner + EXPOSURE * size, stamps.half_width[psf]
        is_sparse = view.most_exposure < _DENSE_BACKGROUND * view.most_contrast
        if (
            not shared.exact
            and is_sparse
            and off_plane(planes, first, half_width) <= EXPOSURE_TOLERANCE
        ):
            for row in range(ZONE_PX):
                store(signal, row * WIDTH, load(planes, first + row * width) * stamps.total[psf])
        else:
            correlate(planes, first, stamps.mirrored, psf, half_width, signal)
            if not keep_covered(panel, view, stamps, shared.min_coverage, signal):
                continue
        is_used, images.psf[slot] = True, psf
        _raise_to_largest_q(patches.q_max, panel, view, stamps, 0, signal)
        for row in range(ZONE_PX):
            at, here = row * WIDTH, view.corner + row * width
            store(patches.signal, at, load(patches.signal, at) + load(signal, at))
            # It has the sign of B less the dense level, and needs no division.
            contrast = load(planes, here + CONTRAST * size)
            own = load(planes, here + EXPOSURE * size) - _DENSE_BACKGROUND * contrast
            store(surplus, at, load(surplus, at) + where(load(signal, at) > 0, own, 0))
    for at in range(0, ZONE_SIZE, WIDTH):
        is_dense = (load(surplus, at) > 0) & (load(patches.q_max, at) > 0)
        store(patches.wanted, at, where(is_dense, 1, 0))
    return is_used


@inlined
def _raise_to_largest_q(
    values: Floats, panel: Panel, view: View, stamps: Stamps, first_ring: int, signal: Floats
) -> None:
    """Raise a zone's values to each q from a square ring outward, where the image takes part.

    The search ends as soon as the PSF's envelope shows that no larger q can follow.
    """
    planes, mirrored = panel.planes, stamps.mirrored
    width, stamp_width, middle = planes.shape[2], mirrored.shape[2], middle_of(mirrored, view.psf)
    for ring in range(first_ring, stamps.half_width[view.psf] + 1):
        bound, is_open = stamps.envelope[view.psf, ring] * view.most_contrast, False
        for row in range(ZONE_PX):
            value, joins = load(values, row * WIDTH), load(signal, row * WIDTH) > 0
            if not any_lane(joins & (bound > value)):
                continue
            at, most = view.corner + CONTRAST * plane_size(panel) + row * width, splat(0)
            for step in range(-ring, ring + 1):
                for j, i in ((-ring, step), (ring, step), (step, -ring), (step, ring)):
                    psf_value = load_one(mirrored, middle + j * stamp_width - i)
                    most = maximum(psf_value * load(planes, at + j * width + i), most)
            store(values, row * WIDTH, where(joins, maximum(most, value), value))
            is_open = True
        if not is_open:
            return


@inlined
def _any_wanted(patches: Patches) -> bool:
    most = splat(0)
    for at in range(0, ZONE_SIZE, WIDTH):
        most = maximum(load(patches.wanted, at), most)
    return bool(any_lane(most > 0))


@inlined
def _want_the_rest(patches: Patches) -> bool:
    """Want the patches that were not wanted so far. Returns whether there are any."""
    for at in range(0, ZONE_SIZE, WIDTH):
        store(
            patches.wanted, at, where(load(patches.q_max, at) > 0, 1 - load(patches.wanted, at), 0)
        )
    return _any_wanted(patches)


@helper
def _fit_with_nodes(
    patches: Patches,
    panel: Panel,
    images: _Images,
    stamps: Stamps,
    corner: tuple[int, int],
    wings: _Wings,
) -> None:
    """Fit the wanted patches. Those for which the nodes will not do are then no longer wanted."""
    patches.n_entries[:] = 0
    fill_zone(wings.q_max, 0.0)
    for slot, psf in enumerate(images.psf):
        if psf < 0:
            continue
        view = zone_view(panel, slot, stamps.half_width, psf, corner[0], corner[1])
        core, signal = core_half_width(stamps, psf, _CORE_FRACTION), images.signal[slot]
        if wings.powers_of[0] != psf:
            fill_powers(stamps, psf, core, False, wings.powers)
            wings.powers_of[0] = psf
        # A power of two keeps (E/B)⁴ within float32, and changes no bit of the result.
        scale = math.ldexp(1.0, -math.frexp(view.most_exposure)[1])
        fill_near(panel, view, stamps.half_width[psf], False, scale)
        sum_moments(panel, wings.powers[N_MOMENTS:], stamps.half_width[psf], wings.moments)
        _add_core(patches, panel, view, stamps, core, signal)
        floor = _WINGS_SLACK * stamps.envelope[psf, core + 1] / stamps.envelope[psf, 0]
        _add_nodes(patches, wings, scale, floor, signal)
        _raise_to_largest_q(wings.q_max, panel, view, stamps, core + 1, signal)
    fit_amplitudes(patches, FINE_STEP)
    for at in range(0, ZONE_SIZE, WIDTH):
        excess = load(patches.amplitude, at) * load(wings.q_max, at)
        holds = (excess > _LEAST_EXCESS) & (splat(_MOST_EXCESS) > excess)
        store(patches.wanted, at, where(holds, load(patches.wanted, at), 0))


@inlined
def _add_core(
    patches: Patches, panel: Panel, view: View, stamps: Stamps, core: int, signal: Floats
) -> None:
    """Add each pixel of an image's cores as an entry. All rows have equally many."""
    planes, size, width = panel.planes, plane_size(panel), panel.planes.shape[2]
    middle, n = middle_of(stamps.mirrored, view.psf), patches.n_entries[0]
    for j in range(-core, core + 1):
        for i in range(-core, core + 1):
            psf_value = load_one(stamps.mirrored, middle + j * stamps.mirrored.shape[2] - i)
            for row in range(ZONE_PX):
                at, to = view.corner + (row + j) * width + i, entry_at(patches, row, n)
                counts, q = (
                    load(planes, at + COUNTS * size),
                    psf_value * load(planes, at + CONTRAST * size),
                )
                store(patches.counts, to, counts)
                store(patches.q, to, where((load(signal, row * WIDTH) > 0) & (counts > 0), q, 0))
            n += 1
    patches.n_entries[:] = n


@inlined
def _add_nodes(patches: Patches, wings: _Wings, scale: float, floor: float, signal: Floats) -> None:
    """Add the two entries that have the same Σ c qʲ as an image's wings, for j from 1 to 4."""
    for row in range(ZONE_PX):
        at, to = row * WIDTH, entry_at(patches, row, patches.n_entries[0])
        joins, q_max = load(signal, at) > 0, load(patches.q_max, at)
        for weight, q in two_nodes(wings.moments, at):
            is_there = joins & (q > 0)
            store(patches.counts, to, where(is_there, weight / q, 0))
            store(patches.q, to, where(is_there, q * (1 / scale), 0))
            to += STRIDE
        highest = load(wings.moments, at + (N_MOMENTS - 1) * ZONE_SIZE)
        in_range = (q_max * scale > _LEAST_SCALED_Q) & (splat(np.inf) > highest)
        own = where(joins, where(in_range, q_max * floor, np.inf), 0)
        store(wings.q_max, at, maximum(own, load(wings.q_max, at)))
    patches.n_entries[:] = patches.n_entries[0] + 2


@inlined
def _add_to_totals(patches: Patches, totals: Floats, y: int, x: int) -> None:
    for row in range(ZONE_PX):
        at, wanted = (y + row) * PANEL_COLUMNS + x, load(patches.wanted, row * WIDTH) > 0
        for own in (patches.statistic, patches.amplitude, patches.wanted):
            store(totals, at, load(totals, at) + where(wanted, load(own, row * WIDTH), 0))
            at += PANEL_ROWS * PANEL_COLUMNS


@inlined
def _move_to_maps(totals: Floats, maps: AmplitudeMaps, top: int, left: int) -> None:
    for number, whole in enumerate(maps):
        rows, columns = whole.shape
        for row in range(min(PANEL_ROWS, rows - top)):
            for column in range(0, min(PANEL_COLUMNS, columns - left), WIDTH):
                at = (number * PANEL_ROWS + row) * PANEL_COLUMNS + column
                store(whole, (top + row) * columns + left + column, load(totals, at))
    totals[:] = 0
