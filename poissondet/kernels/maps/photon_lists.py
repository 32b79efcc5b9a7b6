"""The pixels that hold counts in a strip of a panel, as entries for the amplitude fit."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.allocation import empty
from poissondet.kernels.base.jit import allocating, helper, inlined
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.simd import (
    first_lane,
    lane_bits,
    load,
    load_one_double,
    side_by_side,
    store,
    where,
)
from poissondet.kernels.base.stamps import ZONE_PX, Stamps
from poissondet.kernels.base.wide_simd import WIDE, load_first
from poissondet.kernels.maps.amplitude_solver import STRIDE, Patches, entry_at, is_wanted
from poissondet.kernels.maps.panels import (
    CONTRAST,
    COUNTS,
    PANEL_ROWS,
    Panel,
    middle_of,
    plane_size,
)

_RUN_PX = 64
"""The bits of one word."""


class Photons(NamedTuple):
    """(slot, entry) lists for one column of zones, row by row."""

    counts: Floats
    contrast: Floats
    place: Integers
    """Where a pixel's eight PSF values start, from the middle of a stamp on the panel's row 0."""
    before: Integers
    """(slot, row): the number of entries in all earlier rows."""


@allocating
def new_photons(n_slots: int, panel: Panel) -> Photons:
    rows = panel.planes.shape[1]
    room = n_slots, rows * (WIDTH + 2 * panel.margin)
    return Photons(
        empty(room, np.float32),
        empty(room, np.float32),
        empty(room, np.int64),
        empty((n_slots, rows + 1), np.int64),
    )


@helper
def list_photons(
    photons: Photons, panel: Panel, slot: int, column: int, stamps: Stamps, psfs: np.ndarray
) -> None:
    """List what the patches reach of the zones at this column of the panel, which have `psfs`."""
    reach, stamp_width = 0, stamps.mirrored.shape[2]
    top, bottom = PANEL_ROWS, 0
    for zone, psf in enumerate(psfs):
        if psf >= 0:
            reach = max(reach, int(stamps.half_width[psf]))
            top, bottom = min(top, zone * ZONE_PX), (zone + 1) * ZONE_PX
    planes, size = panel.planes, plane_size(panel)
    width, top, bottom = planes.shape[2], top + panel.margin, bottom + panel.margin
    counts, contrast = photons.counts[slot], photons.contrast[slot]
    place, before = photons.place[slot], photons.before[slot]
    n = before[top - reach] = 0
    for row in range(top - reach, bottom + reach):
        start = slot * panel.n_planes * size + row * width + panel.margin + column
        for left in range(-reach, WIDTH + reach, _RUN_PX):
            # With one set of bits for a long run, the processor mistakes the loop's end only once.
            length, lanes = min(WIDTH + reach - left, _RUN_PX), 0
            for step in range(0, length, WIDE):
                own = load_first(planes, start + left + step + COUNTS * size, length - step)
                lanes |= lane_bits(own > 0) << step
            while lanes:
                x, entry = left + first_lane(lanes), np.uint64(n)
                counts[entry] = planes.flat[np.uint64(start + x + COUNTS * size)]
                contrast[entry] = planes.flat[np.uint64(start + x + CONTRAST * size)]
                place[entry] = row * stamp_width - x
                n, lanes = n + 1, lanes & (lanes - 1)
        before[row + 1] = n


@inlined
def add_photons(
    patches: Patches,
    photons: Photons,
    slot: int,
    top: int,
    stamps: Stamps,
    psf: int,
    signal: Floats,
) -> None:
    """Add one image's entries to the wanted rows of a zone that begins at row `top` of the panel.

    `signal` is positive where the image takes part.
    """
    counts, contrast = photons.counts[slot], photons.contrast[slot]
    place, before = photons.place[slot], photons.before[slot]
    half_width, width = stamps.half_width[psf], stamps.mirrored.shape[2]
    for row in range(0, ZONE_PX, 2):
        if not is_wanted(patches, row // 2):
            continue
        lower, upper = load(signal, row * WIDTH), load(signal, (row + 1) * WIDTH)
        origin = middle_of(stamps.mirrored, psf) - (top + row) * width
        first, to = top + row - half_width, entry_at(patches, row, patches.n_entries[row // 2])
        # The first row of photons lies in the lower patches alone, and the last in the upper.
        bounds = first, first + 1, first + 2 * half_width + 1, first + 2 * half_width + 2
        for part in range(3):
            joins = where(side_by_side(lower * int(part < 2), upper * int(part > 0)) > 0, 1, 0)
            for_lower, for_upper = origin - width * (part == 2), origin - width * (part > 0)
            for entry in range(before[bounds[part]], before[bounds[part + 1]]):
                at = place[np.uint64(entry)]
                psf_values = side_by_side(
                    load(stamps.mirrored, for_lower + at), load(stamps.mirrored, for_upper + at)
                )
                store(patches.counts, to, load_one_double(counts, entry))
                store(patches.q, to, psf_values * load_one_double(contrast, entry) * joins)
                to += STRIDE
        patches.n_entries[row // 2] += before[bounds[3]] - before[first]
