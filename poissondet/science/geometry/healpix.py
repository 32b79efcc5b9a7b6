"""NESTED HEALPix pixels in ICRS, and sets of them as sorted ranges."""

import astropy.units as u
import astropy_healpix
import numpy as np
from numpy.typing import ArrayLike, NDArray

from poissondet.common.indices import spans
from poissondet.common.typing import Integers

FINEST_ORDER = 29
SKY_DEG2 = 129600 / np.pi

Ranges = NDArray[np.int64]
"""Rows of first and one-past-last pixel at the finest order, sorted and apart."""


def pixel_area_deg2(order: int) -> float:
    return SKY_DEG2 / (12 * 4**order)


def order_of_side(side_arcsec: float) -> int:
    """The finest order whose pixels are at least this wide."""
    order = np.log2(np.sqrt(pixel_area_deg2(0)) * 3600 / side_arcsec)
    return int(np.clip(np.floor(order), 0, FINEST_ORDER))


def pixels_at(ra: ArrayLike, dec: ArrayLike, order: int) -> Integers:
    """Found at the finest order, so that a point on an edge has one parent at every order."""
    finest = astropy_healpix.lonlat_to_healpix(
        ra << u.deg, dec << u.deg, 1 << FINEST_ORDER, order="nested"
    )
    return coarsen(finest, FINEST_ORDER, order)


def centres(pixels: Integers, order: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    ra, dec = astropy_healpix.healpix_to_lonlat(pixels, 1 << order, order="nested")
    return ra.deg, dec.deg


def coarsen(pixels: Integers, order: int, coarser: int) -> Integers:
    return pixels >> 2 * (order - coarser)


def with_neighbours(pixels: Integers, order: int) -> Integers:
    # A few pixels have seven neighbours; the eighth is -1, and raises the invalid flag.
    with np.errstate(invalid="ignore"):
        around = astropy_healpix.neighbours(pixels, 1 << order, order="nested").ravel()
    return np.union1d(pixels, around[around >= 0])


def ranges_of(pixels: Integers, order: int) -> Ranges:
    """The ranges of sorted, distinct pixels."""
    return _joined(pixels, pixels + 1) << 2 * (FINEST_ORDER - order)


def union(ranges: Ranges) -> Ranges:
    """Join ranges that are in any order and may overlap."""
    starts, stops = ranges[np.argsort(ranges[:, 0], kind="stable")].T
    return _joined(starts, np.maximum.accumulate(stops))


def _joined(starts: Integers, stops: Integers) -> Ranges:
    gaps = np.flatnonzero(starts[1:] > stops[:-1])
    first, last = np.append(starts[:1], starts[gaps + 1]), np.append(stops[gaps], stops[-1:])
    return np.stack([first, last], axis=1)


def clip(ranges: Ranges, start: int, stop: int) -> Ranges:
    clipped = np.clip(ranges, start, stop)
    return clipped[clipped[:, 1] > clipped[:, 0]]


def pixels_touching(ranges: Ranges, order: int) -> Integers:
    """The sorted pixels that hold any part of the ranges."""
    shift = 2 * (FINEST_ORDER - order)
    return spans(*_joined(ranges[:, 0] >> shift, ((ranges[:, 1] - 1) >> shift) + 1).T)


def unique_indices(ranges: Ranges) -> Integers:
    """The fewest pixels of mixed order that fill the ranges, in a MOC's NUNIQ numbering."""
    found = [np.empty(0, np.int64)]
    for order in range(FINEST_ORDER + 1):
        shift = 2 * (FINEST_ORDER - order)
        first, last = -(-ranges[:, 0] >> shift), ranges[:, 1] >> shift
        fits = last > first
        found.append(4 * 4**order + spans(first[fits], last[fits]))
        before = np.stack([ranges[fits, 0], first[fits] << shift], axis=1)
        after = np.stack([last[fits] << shift, ranges[fits, 1]], axis=1)
        ranges = np.concatenate([ranges[~fits], before, after])
        ranges = ranges[ranges[:, 1] > ranges[:, 0]]
    return np.sort(np.concatenate(found))
