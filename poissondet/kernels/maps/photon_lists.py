"""The pixels that hold counts in a strip of a panel, as entries for the amplitude fit."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.kernels.base.jit import allocating, helper, inlined
from poissondet.kernels.base.simd import (
    WIDTH,
    first_lane,
    lane_bits,
    lane_numbers,
    load,
    load_one,
    store,
    where,
)
from poissondet.kernels.base.stamps import ZONE_PX, Stamps
from poissondet.kernels.maps.amplitude_solver import STRIDE, Patches, entry_at, is_wanted
from poissondet.kernels.maps.panels import CONTRAST, COUNTS, Panel, middle_of, plane_size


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
        np.empty(room, np.float32),
        np.empty(room, np.float32),
        np.empty(room, np.int64),
        np.empty((n_slots, rows + 1), np.int64),
    )


@helper
def list_photons(
    photons: Photons, panel: Panel, slot: int, column: int, stamps: Stamps, psfs: np.ndarray
) -> None:
    """List what the patches reach of the zones at this column of the panel, which have `psfs`."""
    reach, stamp_width = 0, stamps.mirrored.shape[2]
    for psf in psfs:
        if psf >= 0:
            reach = max(reach, int(stamps.half_width[psf]))
    planes, size = panel.planes, plane_size(panel)
    _, rows, width = planes.shape
    counts, contrast = photons.counts[slot], photons.contrast[slot]
    place, before = photons.place[slot], photons.before[slot]
    n = before[panel.margin - reach] = 0
    for row in range(panel.margin - reach, rows - panel.margin + reach):
        start = slot * panel.n_planes * size + row * width + panel.margin + column
        for left in range(-reach, WIDTH + reach, WIDTH):
            hit = load(planes, start + left + COUNTS * size) > 0
            lanes = lane_bits(hit & (WIDTH + reach - left > lane_numbers()))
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
    half_width = stamps.half_width[psf]
    for row in range(ZONE_PX):
        if not is_wanted(patches, row):
            continue
        joins = where(load(signal, row * WIDTH) > 0, 1, 0)
        origin = middle_of(stamps.mirrored, psf) - (top + row) * stamps.mirrored.shape[2]
        first, last = before[top + row - half_width], before[top + row + half_width + 1]
        to = entry_at(patches, row, patches.n_entries[row])
        for entry in range(first, last):
            psf_values = load(stamps.mirrored, origin + place[np.uint64(entry)])
            store(patches.counts, to, load_one(counts, entry))
            store(patches.q, to, psf_values * load_one(contrast, entry) * joins)
            to += STRIDE
        patches.n_entries[row] += last - first
