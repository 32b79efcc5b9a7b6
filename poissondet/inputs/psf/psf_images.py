"""A PSF from an image of a point source."""

import math

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats import header_wcs
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.size_limits import MAX_PSF_PIXELS
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import PsfImage

MAX_PSF_SIDE_PX = 512
"""A PSF image travels with each task, and at this size takes 1 MB."""
_SAME_SCALE = 0.002
"""Pixel sizes this close differ only by the rounding of a header."""
_COARSEST = 10
"""A PSF with pixels this many times the image's has its unit wrong: a slip is 60 or 3600."""
_FINEST = 5
"""A large PSF is binned only while it keeps this many pixels to one of the image's."""
_NOTABLE_CUT_OFF = 0.1
"""Wings that lack this share of the light show round bright sources."""
_MOST_NEGATIVE = 0.2
"""Of its sum. A PSF from a background-subtracted image holds some negative noise, but not more."""
_FRACTION_SUMS = (0.5, 1.001)
"""An image with such a sum holds fractions of a source, less the wings beyond its edges."""
_FLAT_TOP = 0.999
"""A pixel this near the peak is as bright, but for rounding."""
_NOTABLE_OFFSET_PX = 2
"""A lopsided PSF peaks up to about this far from its source."""
_ALIGNED_RAD = 0.02
"""A turn this small moves the light of a PSF's core by a small part of a pixel."""


def psf_image(hdu: Hdu, plane: int, grid: Grid, warnings: list[str]) -> PsfImage:
    """One plane, centred on its source, turned to the axes of the counts and cut to size."""
    height, width = hdu.shape[-2:]
    if height * width > MAX_PSF_PIXELS:
        raise InputError(
            f"{hdu.path} is past the limit of {MAX_PSF_PIXELS:,} pixels for a PSF. Crop it."
        )
    values = np.nan_to_num(hdu.rows(plane)(0, height).astype(float), posinf=0, neginf=0)
    if values.sum() <= 0 or -values[values < 0].sum() > _MOST_NEGATIVE * values.sum():
        raise InputError(f"{hdu.path} is empty or largely negative. Give an image of a PSF.")
    values = values.clip(0)
    rim = np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
    if min(height, width) > 3 and rim.max() >= _FLAT_TOP * values.max():
        raise InputError(
            f"{hdu.path} is brightest on its edge, so it is no image of a PSF. "
            "If it is a map of radii, add cards such as BUNIT = 'arcsec' and ECF = 0.9."
        )
    if not _FRACTION_SUMS[0] <= (total := values.sum()) <= _FRACTION_SUMS[1]:
        warnings.append(f"The PSF in {hdu.path} sums to {total:.4g}, and was scaled to 1.")
        values /= total
    centre = _source_position(values, hdu, warnings)
    values, centre = _turned_like(grid, hdu, values, centre)
    pixel_arcsec = _pixel_arcsec(hdu)
    if pixel_arcsec is None:
        warnings.append(f"{hdu.path} states no pixel size, so it is taken as the image's.")
    elif pixel_arcsec > _COARSEST * grid.pixel_arcsec():
        raise InputError(
            f"{hdu.path} has pixels of {pixel_arcsec:.4g} arcsec, too coarse for the image's "
            f"{grid.pixel_arcsec():.4g}. If CDELT1 is not in degrees, add a card such as "
            "CUNIT1 = 'arcsec'."
        )
    elif any(abs(pixel_arcsec / each - 1) < _SAME_SCALE for each in _scales(grid)):
        pixel_arcsec = None
    shape = _reduced(values, centre, pixel_arcsec, grid)
    if shape.cut_off > _NOTABLE_CUT_OFF:
        warnings.append(
            f"The PSF in {hdu.path} is still bright at its edges. Give a wider image of it: the "
            "wings of bright sources are not modelled, and slight extent cannot be seen."
        )
    return shape


def _scales(grid: Grid) -> tuple[float, float]:
    """A pixel's true and nominal sides, which differ in wide projections."""
    return grid.pixel_arcsec(), 3600 * math.sqrt(abs(np.linalg.det(grid.wcs().pixel_scale_matrix)))


def _source_position(values: Doubles, hdu: Hdu, warnings: list[str]) -> Doubles:
    """As (y, x). An even side has no middle pixel, and tools differ on where they put it."""
    cards, shape = hdu.cards, np.array(values.shape)
    middle, measured = (shape - 1) / 2, _centroid(values)
    stated = np.array([cards.number("CRPIX2") or 0, cards.number("CRPIX1") or 0]) - 1
    has_offset_axes = cards.number("CRVAL1") == 0 and cards.number("CRVAL2") == 0
    if has_offset_axes and np.all(np.abs(stated - measured) <= np.maximum(shape / 8, 1)):
        return stated
    centre = np.where(shape % 2, middle, measured)
    if (miss_px := np.hypot(*(centre - measured))) > _NOTABLE_OFFSET_PX:
        warnings.append(
            f"The PSF in {hdu.path} peaks {miss_px:.1f} pixels from its middle, where the source "
            "is taken to be. To move it, set CRPIX to the source and CRVAL to 0."
        )
    return centre


def _centroid(values: Doubles) -> Doubles:
    """Of the core, under a Gaussian window that follows it."""
    indices = [np.arange(size) for size in values.shape]
    core_px = np.count_nonzero(values >= values.max() / 2)
    sigma_px = max(math.sqrt(core_px / math.pi), 1.5)
    centre = np.array(np.unravel_index(values.argmax(), values.shape), dtype=float)
    for _ in range(30):
        along_y, along_x = (
            np.exp(-0.5 * ((axis - at) / sigma_px) ** 2)
            for axis, at in zip(indices, centre, strict=True)
        )
        profiles = (along_y * (values @ along_x), along_x * (along_y @ values))
        centre = np.array([np.average(np.arange(each.size), weights=each) for each in profiles])
    return centre.round(3)


def _pixel_arcsec(hdu: Hdu) -> float | None:
    cards = hdu.cards
    sides = _sides(cards)
    unit = cards.text("CUNIT1").lower()
    if not all(sides) or (not unit and sides[0] >= 1 and not header_wcs.has_sky(cards)):
        return cards.number("PIXSCALE", "PIXELSCL")
    if unit.startswith("pix"):
        return None
    if abs(sides[0] / sides[1] - 1) > 0.01:
        raise InputError(f"{hdu.path} has pixels that are not square. Resample the PSF.")
    return math.sqrt(sides[0] * sides[1]) * 3600 * header_wcs.degrees_per(unit, hdu.path)


def _sides(cards: Cards) -> list[float]:
    def side(kind: str, axis: int) -> float:
        return math.hypot(*(cards.number(f"{kind}{row}_{axis}") or 0 for row in (1, 2)))

    return [
        side("CD", n) or abs(cards.number(f"CDELT{n}") or 0) * (side("PC", n) or 1) for n in (1, 2)
    ]


def _turned_like(grid: Grid, hdu: Hdu, values: Doubles, centre: Doubles) -> tuple[Doubles, Doubles]:
    """With the axes of the counts image, where both state theirs in the same frame."""
    cards, wcs = hdu.cards, grid.wcs()
    is_complete = all(key in cards.raw for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2"))
    if not (
        is_complete
        and header_wcs.has_sky(cards)
        and cards.text("CTYPE1")[:4] == wcs.wcs.ctype[0][:4]
    ):
        return values, centre
    turn = np.linalg.solve(header_wcs.grid_of(hdu).wcs().pixel_scale_matrix, wcs.pixel_scale_matrix)
    turn = turn[::-1, ::-1] / np.linalg.norm(turn, axis=0)[::-1]
    if np.allclose(turn, np.eye(2), atol=_ALIGNED_RAD):
        return values, centre
    side = max(values.shape) | 1
    middle = np.full(2, side // 2, dtype=float)
    turned = ndimage.affine_transform(
        values, turn, centre - turn @ middle, (side, side), mode="grid-constant"
    ).clip(0)
    return turned * values.sum() / turned.sum(), middle


def _reduced(values: Doubles, centre: Doubles, pixel_arcsec: float | None, grid: Grid) -> PsfImage:
    """Binned while its pixels stay far finer than the image's, then cropped about the source."""
    if pixel_arcsec:
        finest = int(grid.pixel_arcsec() / pixel_arcsec / _FINEST)
        factor = min(-(-max(values.shape) // MAX_PSF_SIDE_PX), finest)
        if factor > 1:
            for axis in (0, 1):
                values = np.add.reduceat(values, np.arange(0, values.shape[axis], factor), axis)
            centre, pixel_arcsec = (centre + 0.5) / factor - 0.5, pixel_arcsec * factor
    side = MAX_PSF_SIDE_PX - 1
    y, x = np.clip(
        np.rint(centre).astype(int) - side // 2, 0, np.subtract(values.shape, side).clip(0)
    )
    return PsfImage.from_array(
        values[y : y + side, x : x + side],
        centre_xy=(centre[1] - x, centre[0] - y),
        pixel_arcsec=pixel_arcsec,
    )
