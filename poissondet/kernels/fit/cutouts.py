"""The pixels around a few sources, from every image, as the fitter sees them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.base import simd
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.by_address import ByAddress
from poissondet.kernels.base.jit import allocating, helper, inlined, kernel
from poissondet.kernels.base.lane_types import WIDTH
from poissondet.kernels.base.simd import (
    backwards,
    count_lanes,
    first_lane,
    lane_bits,
    multiply_add,
    prefetch,
    store,
    total,
    where,
)
from poissondet.kernels.base.wide_simd import WIDE, lane_numbers, load, load_first, splat
from poissondet.kernels.fit.psf_evaluation import (
    ImagePosition,
    PlacedSource,
    PsfTables,
    evaluate_psf,
    locate,
    magnification,
    nearest,
    new_scratch,
    psf_at,
)
from poissondet.kernels.fit.source_row import AMPLITUDES, CORE_RADIUS, WING_RADIUS, X, Y

MIN_COVERAGE = 0.15
"""An image is used for a source only if more of its patch's PSF than this is on usable pixels.

With less, only the edge of the patch is seen, and that image's rate would be mostly noise.
"""

# Rows of `Cutouts.pixels`. BASE is the background plus the next two: the counts of other sources.
COLUMN, ROW, EXPOSURE, COUNTS, BASE, POINT_COUNTS, EXTENDED_COUNTS = range(7)
# Columns of a box, which is a source's part of a cut: its central pixel, its PSF, the half-width
# of its patch and the radius of its aperture.
_CENTRE_X, _CENTRE_Y, _PSF, _HALF_WIDTH, _APERTURE = range(5)


@dataclass(frozen=True, eq=False)
class ImagePixels(ByAddress):
    """A window on each image, one after another. Unusable pixels have no exposure."""

    counts: Floats
    exposure: Floats
    background: Floats
    windows: Integers
    """(image, 5): where it starts, its left and top in the image, its columns and rows."""
    relative_rate: Doubles
    """Per image: its rate per unit of amplitude."""


class Cutouts(NamedTuple):
    """Lists of usable pixels, one per image in `PsfTables.order`, each padded to whole lanes."""

    pixels: Floats
    """(row, pixel). Exposure includes the image's relative rate."""
    start: Integers
    last_hit: Integers
    """No pixel from here to the cut's end has counts."""
    origin: Integers
    """(cut, 2): the image pixel from which COLUMN and ROW count."""
    coverage: Doubles
    """(source, cut). A cut is empty unless some source's is over MIN_COVERAGE."""


@inlined
def position_in_cut(
    cuts: Cutouts, psf_tables: PsfTables, cut: int, x: float, y: float
) -> tuple[int, ImagePosition]:
    """The PSF at a position, and the position in the cut's own frame."""
    image = psf_tables.order[cut]
    at = locate(psf_tables, image, x, y)
    u, v = at.x - cuts.origin[cut, 0], at.y - cuts.origin[cut, 1]
    return psf_at(psf_tables, image, at), ImagePosition(
        u, v, at.x_by_x, at.x_by_y, at.y_by_x, at.y_by_y
    )


@kernel
def cut_out(
    images: ImagePixels,
    psf_tables: PsfTables,
    sources: Doubles,
    apertures: Doubles,
    others: Doubles,
    left_out: Integers,
) -> Cutouts:
    """The pixels that some sources are fitted on: their square patches and round apertures.

    Parameters
    ----------
    sources : (source, column), as in `source_row`
    apertures : (source), radii in pixels of the field's grid; 0 for the patch alone
    others : (source, column), sources that are held, and whose counts are added to BASE
    left_out : the rows of `others` to skip, such as those of `sources` themselves
    """
    n_cuts, n_sources = psf_tables.order.size, len(sources)
    boxes = zeros((n_cuts, n_sources, 5), np.int64)
    coverage = zeros((n_sources, n_cuts))
    room = 0
    for cut in range(n_cuts):
        image, area, seen = psf_tables.order[cut], 2 * WIDE, False
        if cut and not images.windows[image, 3]:
            continue
        for s in range(n_sources):
            at = locate(psf_tables, image, sources[s, X], sources[s, Y])
            box, psf, scale = boxes[cut, s], psf_at(psf_tables, image, at), magnification(at)
            box[_CENTRE_X], box[_CENTRE_Y], box[_PSF] = nearest(at.x), nearest(at.y), psf
            box[_HALF_WIDTH], box[_APERTURE] = (
                psf_tables.half_width[psf],
                nearest(apertures[s] * scale),
            )
            coverage[s, cut] = _coverage(
                images, psf_tables, image, box, nearest(sources[s, CORE_RADIUS] * scale)
            )
            seen |= coverage[s, cut] > MIN_COVERAGE
            area += (2 * max(box[_HALF_WIDTH], box[_APERTURE]) + 1) ** 2
        room += area if seen else 0

    cuts = Cutouts(
        empty((7, room + -room % WIDE), np.float32),
        zeros(n_cuts + 1, np.int64),
        zeros(n_cuts, np.int64),
        zeros((n_cuts, 2), np.int64),
        coverage,
    )
    for cut in range(n_cuts):
        cuts.origin[cut, 0], cuts.origin[cut, 1] = (
            boxes[cut, 0, _CENTRE_X],
            boxes[cut, 0, _CENTRE_Y],
        )
        cuts.start[cut + 1] = cuts.last_hit[cut] = cuts.start[cut]
        for s in range(n_sources):
            if coverage[s, cut] > MIN_COVERAGE:
                _copy_pixels(images, psf_tables.order[cut], boxes[cut], cuts, cut)
                put_hits_first(cuts, cut)
                break
    if len(others):
        reach = zeros(n_sources)
        for s in range(n_sources):
            reach[s] = apertures[s]
            for cut in range(n_cuts):
                if cuts.start[cut + 1] > cuts.start[cut]:
                    reach[s] = max(reach[s], boxes[cut, s, _HALF_WIDTH])
        _add_other_sources(cuts, psf_tables, sources, reach, others, left_out)
    return cuts


@helper
def _coverage(
    images: ImagePixels, psf_tables: PsfTables, image: int, box: Integers, core_radius: int
) -> float:
    """Weighted by the PSF; for a source wider than the patch, by area within its core."""
    first, left, top, columns, rows = images.windows[image]
    x, y, psf, half_width = (
        box[_CENTRE_X] - left,
        box[_CENTRE_Y] - top,
        box[_PSF],
        max(box[_HALF_WIDTH], core_radius),
    )
    x0, x1 = max(x - half_width, 0), min(x + half_width + 1, columns)
    y0, y1 = max(y - half_width, 0), min(y + half_width + 1, rows)
    usable = 0
    for row in range(y0, y1):
        for column in range(x0, x1, WIDE):
            at = first + row * columns + column
            prefetch(images.counts, at)  # They are copied next.
            prefetch(images.background, at)
            usable += count_lanes(lane_bits(load_first(images.exposure, at, x1 - column) > 0))
    by_area = usable / (2 * half_width + 1) ** 2
    if by_area in (0, 1) or core_radius > box[_HALF_WIDTH]:
        return by_area
    (_, side, width), covered = psf_tables.stamps.shape, simd.splat(0)
    for row in range(y0, y1):
        in_stamp = (psf * side + side // 2 + row - y) * width + side // 2 + x
        for column in range(x0, x1, WIDTH):
            exposure = simd.load_first(images.exposure, first + row * columns + column, x1 - column)
            shares = backwards(simd.load(psf_tables.stamps, in_stamp - column))
            covered = covered + where(exposure > 0, shares, 0)
    return total(covered) / psf_tables.patch_total[psf]


@inlined
def _run_in_row(box: Integers, y: int) -> tuple[int, int]:
    """The first and last column of a patch and its aperture in a row; crossed if it has none."""
    down, radius = abs(y - box[_CENTRE_Y]), box[_APERTURE]
    reach = box[_HALF_WIDTH] if down <= box[_HALF_WIDTH] else -1
    if radius > 0 and down <= radius:
        reach = max(reach, int(np.sqrt(radius * radius - down * down)))
    return box[_CENTRE_X] - reach, box[_CENTRE_X] + reach


@helper
def _copy_pixels(images: ImagePixels, image: int, boxes: Integers, cuts: Cutouts, cut: int) -> None:
    first, left, top, columns, rows = images.windows[image]
    pixels, n, rate = cuts.pixels, cuts.start[cut], images.relative_rate[image]
    origin_x, origin_y = cuts.origin[cut, 0], cuts.origin[cut, 1]
    for s in range(len(boxes)):
        box = boxes[s]
        reach = max(box[_HALF_WIDTH], box[_APERTURE])
        for y in range(
            max(box[_CENTRE_Y] - reach, top), min(box[_CENTRE_Y] + reach + 1, top + rows)
        ):
            x, last = _run_in_row(box, y)
            x, last = max(x, left), min(last, left + columns - 1)
            while x <= last:
                # Skip what an earlier source has taken, and copy up to where the next such begins.
                stop, start = last + 1, x
                for earlier in range(s):
                    low, high = _run_in_row(boxes[earlier], y)
                    if low <= x <= high:
                        x = high + 1
                    elif x < low <= high:
                        stop = min(stop, low)
                if x > start:
                    continue
                at = first + (y - top) * columns + x - left
                n = _copy_run(images, at, (x - origin_x, y - origin_y, stop - x), rate, pixels, n)
                x = stop
    _close_cut(cuts, cut, n)


@inlined
def _copy_run(
    images: ImagePixels, at: int, run: tuple[int, int, int], rate: float, pixels: Floats, n: int
) -> int:
    """Append the usable pixels from flat index `at` on to the n so far, and return their number.

    `run` is their first column, their row and their length. Whole lanes spill beyond it, onto
    places that are written next.
    """
    (x, y, length), stride = run, pixels.shape[1]
    for step in range(0, length, WIDE):
        here, n_here = at + step, min(length - step, WIDE)
        exposure = load_first(images.exposure, here, n_here)
        if count_lanes(lane_bits(exposure > 0)) == n_here:
            store(pixels, COLUMN * stride + n, lane_numbers() + (x + step))
            store(pixels, ROW * stride + n, splat(y))
            store(pixels, EXPOSURE * stride + n, exposure * rate)
            store(pixels, COUNTS * stride + n, load_first(images.counts, here, n_here))
            store(pixels, BASE * stride + n, load_first(images.background, here, n_here))
            n += n_here
            continue
        for lane in range(n_here):
            source, i = np.uint64(here + lane), np.uint64(n)
            pixels[COLUMN, i], pixels[ROW, i] = x + step + lane, y
            pixels[EXPOSURE, i] = images.exposure[source] * np.float32(rate)
            pixels[COUNTS, i], pixels[BASE, i] = images.counts[source], images.background[source]
            n += images.exposure[source] > 0
    return n


@inlined
def _close_cut(cuts: Cutouts, cut: int, n: int) -> None:
    """Fill up the last lanes with pixels that weigh nothing. No other source is there yet."""
    stride = cuts.pixels.shape[1]
    for row in range(BASE + 1):
        store(cuts.pixels, row * stride + n, splat(1e-20 if row == BASE else 0.0))
    cuts.start[cut + 1] = n + -n % WIDE
    for i in range(cuts.start[cut], n, WIDE):
        store(cuts.pixels, POINT_COUNTS * stride + i, splat(0))
        store(cuts.pixels, EXTENDED_COUNTS * stride + i, splat(0))


@helper
def put_hits_first(cuts: Cutouts, cut: int) -> None:
    """Sums over counts can then stop early. That does not pay if most pixels have some."""
    pixels, n, end, n_hits, n_usable = cuts.pixels, cuts.start[cut], cuts.start[cut + 1], 0, 0
    for start in range(n, end, WIDE):
        n_hits += count_lanes(lane_bits(load(pixels[COUNTS], start) > 0))
        n_usable += count_lanes(lane_bits(load(pixels[EXPOSURE], start) > 0))
    # The padding must not count: it differs between processors, and draws follow the order.
    if 2 * n_hits > n_usable:
        cuts.last_hit[cut] = end
        return
    for start in range(n, end, WIDE):
        hits = lane_bits(load(pixels[COUNTS], start) > 0)
        while hits:
            here, there = np.uint64(start + first_lane(hits)), np.uint64(n)
            for row in range(BASE + 1):
                pixels[row, here], pixels[row, there] = pixels[row, there], pixels[row, here]
            n, hits = n + 1, hits & (hits - 1)
    cuts.last_hit[cut] = n


@allocating
def _add_other_sources(
    cuts: Cutouts,
    psf_tables: PsfTables,
    sources: Doubles,
    reach: Doubles,
    others: Doubles,
    left_out: Integers,
) -> None:
    stride = cuts.pixels.shape[1]
    unit_counts, scratch = empty((1, stride), np.float32), new_scratch()
    x, y, span = sources[0, X], sources[0, Y], 0.0
    for s in range(len(sources)):
        span = max(span, max(abs(sources[s, X] - x), abs(sources[s, Y] - y)) + reach[s])
    for index in range(len(others)):
        apart = max(abs(others[index, X] - x), abs(others[index, Y] - y))
        if apart > others[index, WING_RADIUS] + span:
            continue
        other, near = others[index], False
        for s in range(len(sources)):
            apart = other[WING_RADIUS] + reach[s]
            near |= (other[X] - sources[s, X]) ** 2 + (other[Y] - sources[s, Y]) ** 2 < apart**2
        if near:
            for skipped in left_out:
                near &= index != skipped
        if not near:
            continue
        kind = (EXTENDED_COUNTS if other[CORE_RADIUS] > 0 else POINT_COUNTS) * stride
        for cut in range(psf_tables.order.size):
            start, stop = cuts.start[cut], cuts.start[cut + 1]
            amplitude = other[AMPLITUDES + psf_tables.amplitude_index[psf_tables.order[cut]]]
            if amplitude > 0 and stop > start:
                psf, position = position_in_cut(cuts, psf_tables, cut, other[X], other[Y])
                placed = PlacedSource(psf, position, other[CORE_RADIUS])
                evaluate_psf(psf_tables, placed, cuts.pixels, (start, stop), unit_counts, scratch)
                for i in range(start, stop, WIDE):
                    for at in (kind + i, BASE * stride + i):
                        store(
                            cuts.pixels,
                            at,
                            multiply_add(load(unit_counts, i), amplitude, load(cuts.pixels, at)),
                        )
