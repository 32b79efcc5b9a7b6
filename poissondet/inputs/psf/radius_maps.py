"""PSFs from maps of the radius that holds a fraction of a source, as CIAO and eSASS write them."""

import math

import numpy as np
from scipy import ndimage

from poissondet.common import locations
from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.inputs.formats import header_wcs
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.fits_tables import read_columns
from poissondet.inputs.psf.psf_choice import with_instrument_ellipses
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.inputs.psf.radial_profiles import core_and_wings
from poissondet.science.geometry.grid import Grid, Pair
from poissondet.science.psf.psf_maps import psf_map_of
from poissondet.science.psf.psf_models import Gaussian, PsfMap, zone_centres

RADIUS_STEP = 1.06
"""A map of radii is followed to 3%, which moves a rate by about 1% and keeps the shapes to tens."""
_SHARPEST_ARCSEC = 0.2
"""No core of a named instrument is sharper, however small a radius in the far wings is."""


def is_radius_map(hdu: Hdu) -> bool:
    unit = hdu.cards.text("BUNIT").lower()
    return unit in ("arcsec", "logical", "physical") or (
        hdu.cards.number("ECF") is not None and "psfmap" in locations.name(hdu.path).lower()
    )


def radius_map(hdu: Hdu, request: PsfRequest) -> PsfMap:
    """From the radius that holds one fraction, with the instrument's shape or a Gaussian."""
    grid, instrument, warnings = request.grid, request.instrument, request.warnings
    fraction = hdu.cards.number("ECF", "EEF") or 0
    fraction /= 100 if fraction > 1 else 1
    if not 0 < fraction < 1:
        raise InputError(
            f"{hdu.path} is a map of radii that does not say what share of a source they hold. "
            "Add a card such as ECF = 0.9."
        )
    own_grid = header_wcs.grid_of(hdu)
    radii = _at_zones(hdu, own_grid, grid)
    unit = hdu.cards.text("BUNIT").lower()
    if unit in ("logical", "physical"):
        binning = abs(hdu.cards.number("CDELT1P") or 1) if unit == "physical" else 1
        radii *= own_grid.pixel_arcsec() / binning
    elif unit and not unit.startswith("arcsec"):
        raise InputError(
            f"{hdu.path} has radii in {unit!r}. Give them in arcsec, or in logical or physical "
            "pixels, and state that in BUNIT."
        )
    if instrument and instrument.psf_of_width:
        shape_of, least = instrument.psf_of_width, _SHARPEST_ARCSEC
    else:
        shape_of, least = (lambda width: Gaussian(sigma_arcsec=width)), radii.min() / 10
        warnings.append(f"The PSF is taken as a Gaussian of the radii in {hdu.path}.")
    first, last = (round(math.log(end, RADIUS_STEP)) for end in (least, 10 * radii.max() + least))
    shapes = [shape_of(RADIUS_STEP**step) for step in range(first, last + 1)]
    trial = np.geomspace(least / 100, 1e3 * (radii.max() + least), 300)
    log_radii = [np.interp(fraction, shape.enclosed(trial), np.log(trial)) for shape in shapes]
    nearest = np.interp(np.log(radii), log_radii, np.arange(len(shapes)))
    return psf_map_of(shapes, np.rint(nearest).astype(int))


def esass_map(hdu: Hdu, fractions: Hdu, request: PsfRequest) -> PsfMap:
    """The PSF map of eSASS's apetool: radii at several enclosed fractions, on a coarse grid.

    The radii are in pixels of the image whose WCS the map carries, and its nodes stand every
    `APEDX` and `APEDY` of those pixels. They are 0 outside the field. Each zone's radii are
    interpolated between the nodes, zones of like size are pooled, and a core and wings are
    fitted to each pool. The map holds no ellipses, so those are the instrument's usual ones.
    """
    enclosed = read_columns(fractions)["EEF"].astype(float).ravel()
    steps_px = hdu.cards.number("APEDY"), hdu.cards.number("APEDX")
    if len(enclosed) != hdu.n_planes or not (steps_px[0] and steps_px[1]):
        raise InputError(
            f"{hdu.path} is not a PSF map as apetool writes it: it needs the cards APEDX and "
            "APEDY, and a row of EEF for each plane. Make it again."
        )
    n_y, n_x = hdu.shape[-2:]
    radii_px = np.array([hdu.rows(plane)(0, n_y) for plane in range(hdu.n_planes)], float)
    shape = (round((n_y - 1) * steps_px[0]), round((n_x - 1) * steps_px[1]))
    own_grid = header_wcs.grid_from_cards(hdu.cards, shape, hdu.path)
    x, y = _zone_places(own_grid, request.grid)
    nodes = np.nan_to_num([(y + 1) / steps_px[0], (x + 1) / steps_px[1]], nan=-1)
    if not ndimage.map_coordinates(radii_px[0], nodes, order=1).any():
        raise InputError(f"{hdu.path} has no radii on the image. Give this observation's map.")
    log_radii = np.log(_filled(radii_px, hdu) * own_grid.pixel_arcsec())
    # The radii grow as the square of the angle, which straight lines between nodes would overstate.
    at_zones = np.array(
        [ndimage.map_coordinates(plane, nodes, order=3, mode="nearest") for plane in log_radii]
    )
    sizes = np.rint(at_zones.mean(axis=0) / math.log(RADIUS_STEP))
    pools, choice = np.unique(sizes, return_inverse=True)
    profiles = (np.exp(at_zones[:, sizes == size].mean(axis=1)) for size in pools)
    shapes = [core_and_wings(radii, enclosed) for radii in profiles]
    return with_instrument_ellipses(psf_map_of(shapes, choice.reshape(sizes.shape)), request)


def _at_zones(hdu: Hdu, own_grid: Grid, grid: Grid) -> Doubles:
    """The map at each zone's middle, or else at the nearest zone where it has a value."""
    x, y = _zone_places(own_grid, grid)
    x, y, (height, width) = np.rint(x), np.rint(y), own_grid.shape
    values, rows, step = np.full(x.shape, np.nan), hdu.rows(), 512
    for start in range(0, height, step):
        stop = min(start + step, height)
        inside = (y >= start) & (y < stop) & (x >= 0) & (x < width)
        values[inside] = rows(start, stop)[y[inside].astype(int) - start, x[inside].astype(int)]
    return _filled(values, hdu)


def _filled(radii: Doubles, hdu: Hdu) -> Doubles:
    """(..., y, x) radii, where each place that lacks any takes those of the nearest other."""
    missing = ~(np.isfinite(radii) & (radii > 0)).reshape(-1, *radii.shape[-2:]).all(axis=0)
    if missing.all():
        raise InputError(f"{hdu.path} has no radii on the image. Give this observation's map.")
    y, x = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return radii[..., y, x]


def _zone_places(own_grid: Grid, grid: Grid) -> Pair:
    """The middle of each of the image's zones, in the pixels of a map."""
    x, y = zone_centres(grid.shape)
    x, y = np.minimum(x, grid.shape[1] - 1), np.minimum(y, grid.shape[0] - 1)
    return (
        own_grid.to_pixel(*grid.to_sky(x, y)) if header_wcs.disagreement(grid, own_grid) else (x, y)
    )
