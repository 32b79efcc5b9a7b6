"""Event lists, binned into images."""

import math
from collections.abc import Sequence

import numpy as np
from astropy.coordinates import FK5, SkyCoord
from numpy.typing import NDArray

from poissondet.common.typing import Band, Doubles, Floats
from poissondet.errors import InputError
from poissondet.inputs.formats import header_wcs
from poissondet.inputs.formats.fits_reader import Hdu, Rows, check_image_size
from poissondet.inputs.formats.fits_tables import unit_of_column
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.size_limits import MAX_EVENTS
from poissondet.inputs.loading.energy_bands import KEV_PER_UNIT
from poissondet.inputs.missions.instrument import Instrument
from poissondet.science.geometry.grid import Grid, Pair
from poissondet.science.geometry.sphere import unit_vectors

_DEFAULT_SIDE_PX = 4096
"""Events of an unknown instrument are binned to no more than this."""
_LINEAR_WITHIN_PX = 1e-4
"""Two grids that a linear map joins this closely spare each event the way through the sky."""
_WHOLE_WITHIN = 0.01
"""Users round the pixel sizes that they ask for, as 0.98 for twice Chandra's 0.492 arcsec."""
_STRAY_SHARE = 0.01
"""Up to this share of events may be misplaced, as by a lapse of the attitude solution."""
_TURNED = 1e-4
"""Radians. A smaller turn between two grids moves nothing by a pixel."""
_STRIPED_BELOW = 100
"""Bins of a fractional number of whole positions differ by over 1% when narrower than this."""


class Events:
    """The events that have a position: X and Y with their column WCS, or else RA and DEC."""

    def __init__(self, hdu: Hdu, instrument: Instrument | None, warnings: list[str]) -> None:
        self._warnings = warnings
        self.path, self._hdu, self._instrument = hdu.file.path, hdu, instrument
        if hdu.shape[0] > MAX_EVENTS:
            raise InputError(
                f"{self.path} has {hdu.shape[0]:,} events, past the limit of {MAX_EVENTS:,}. "
                "Bin them into images with the mission's software."
            )
        names = hdu.column_names
        self._sky_cards = header_wcs.column_cards(hdu) if "X" in names and "Y" in names else None
        if self._sky_cards and not header_wcs.has_sky(self._sky_cards):
            if not {"RA", "DEC"} <= set(names):
                raise InputError(
                    f"{self.path} has no celestial WCS on its columns X and Y. "
                    "Add their TCTYP, TCRVL, TCRPX and TCDLT cards."
                )
            self._sky_cards = None
        self._native = self._sky_cards and header_wcs.grid_from_cards(
            self._sky_cards, (1, 1), self.path
        )
        self._x, self._y, self.energy_kev = self._read()
        self._pixels: tuple[Grid, NDArray[np.int64]] | None = None

    @property
    def count(self) -> int:
        return self._x.size

    @property
    def has_pixels(self) -> bool:
        """Whether it is placed by X and Y, and not by RA and DEC."""
        return self._native is not None

    def rows(self, grid: Grid, band: Band | None) -> Rows:
        """The image of a band, which includes its lower edge and not its upper."""
        pixels = self.pixels(grid)
        wanted = pixels >= 0
        if band is not None:
            if self.energy_kev is None:
                raise InputError(
                    f"{self.path} gives no energies, so it cannot be cut into bands. "
                    "Name its instrument, or add a column ENERGY with its unit."
                )
            low, high = np.array(band, np.float32)
            wanted &= (self.energy_kev >= low) & (self.energy_kev < high)
        ordered, width = np.sort(pixels[wanted]), grid.shape[1]

        def rows(start: int, stop: int) -> NDArray[np.int64]:
            first, last = np.searchsorted(ordered, [start * width, stop * width])
            counts = np.bincount(ordered[first:last] - start * width, None, (stop - start) * width)
            return counts.reshape(-1, width)

        return rows

    def pixels(self, grid: Grid) -> NDArray[np.int64]:
        """Each event's index in the flattened image, or -1 off it."""
        if self._pixels is None or self._pixels[0] != grid:
            x, y = (np.floor(axis + 0.5) for axis in self.positions(grid))
            inside = (x >= 0) & (x < grid.shape[1]) & (y >= 0) & (y < grid.shape[0])
            self._pixels = grid, np.where(inside, y * grid.shape[1] + x, -1).astype(np.int64)
        return self._pixels[1]

    def positions(self, grid: Grid) -> Pair:
        if not self._native or not self.count:
            return grid.to_pixel(self._x, self._y)
        # Grids made from these events differ from their own by a scale and a shift.
        x, y = np.meshgrid(*(np.linspace(a.min(), a.max() + 1, 4) for a in (self._x, self._y)))
        basis = np.stack([x.ravel(), y.ravel(), np.ones(x.size)], axis=1)
        exact = np.stack(grid.to_pixel(*self._native.to_sky(x.ravel(), y.ravel())), axis=1)
        if np.isfinite(exact).all():
            matrix = np.linalg.lstsq(basis, exact)[0]
            if np.abs(basis @ matrix - exact).max() < _LINEAR_WITHIN_PX:
                new_x, new_y = (a * self._x + b * self._y + c for a, b, c in matrix.T)
                return new_x, new_y
        return grid.to_pixel(*self._native.to_sky(self._x, self._y))

    def frame(self, bin_arcsec: float | None) -> Grid:
        """A grid of binned pixels, whose extent is still to be set."""
        wanted = bin_arcsec or (self._instrument and self._instrument.bin_arcsec)
        if not self._native or not self._sky_cards:
            if not wanted:
                raise InputError(
                    f"{self.path} has no pixels of its own. Give an exposure map, or bin_arcsec."
                )
            x, y, z = unit_vectors(self._x, self._y).sum(axis=0)
            ra, dec = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
            return Grid.tangent(math.degrees(ra) % 360, math.degrees(dec), wanted, (1, 1))
        native_arcsec = 3600 * np.hypot(*self._native.wcs().pixel_scale_matrix[:, 0])
        if wanted:
            factor = wanted / native_arcsec
            is_near_whole = abs(factor - round(factor)) < _WHOLE_WITHIN * factor
            # Whole-numbered positions in bins of a fractional width would make stripes.
            if is_near_whole or (factor < _STRIPED_BELOW and np.all(self._x % 1 == 0)):
                factor = max(round(factor), 1)
        else:
            factor = math.ceil((max(np.ptp(self._x), np.ptp(self._y)) + 1) / _DEFAULT_SIDE_PX)
        wcs = self._native.wcs()
        wcs.wcs.crpix = (wcs.wcs.crpix - 0.5) / factor + 0.5
        wcs.wcs.cdelt = wcs.wcs.cdelt * factor
        return Grid.from_wcs(wcs, (1, 1))

    def physical_cards(self, grid: Grid) -> Cards | None:
        """The cards that would tie an image on this grid to X and Y, where a shift and scale do."""
        if not self._native:
            return None
        corners = np.array([[0, grid.shape[1], 0], [0, 0, grid.shape[0]]], float)
        # Counted from 1 on both sides, as the cards are.
        physical = np.array(self._native.to_pixel(*grid.to_sky(*corners))) + 1
        steps = physical[:, 1:] - physical[:, :1]
        if not np.abs(np.fliplr(steps).diagonal()).max() < _TURNED * np.abs(steps.diagonal()).min():
            return None
        scales = grid.shape[::-1] / steps.diagonal()
        zeros = 1 - scales * physical[:, 0]
        keys = ("LTM1_1", "LTM2_2", "LTV1", "LTV2")
        return Cards.of(dict(zip(keys, [*scales, *zeros], strict=True)))

    def _number(self, column: str) -> int:
        return self._hdu.column_names.index(column) + 1

    def _energy_column(self) -> tuple[str, float, float] | None:
        """Its name, the energy at 0, and keV per unit."""
        names = self._hdu.column_names
        for column in ("ENERGY", "SIGNAL", "PI"):
            if column in names:
                unit = unit_of_column(self._hdu, column).lower()
                if unit in KEV_PER_UNIT:
                    return column, 0, KEV_PER_UNIT[unit]
        channel_kev = self._instrument and self._instrument.channel_kev
        return ("PI", *channel_kev) if channel_kev and "PI" in names else None

    def _read(self) -> tuple[Doubles, Doubles, Floats | None]:
        """Positions, as the list's pixels from 0 or as ICRS degrees, and energies in keV."""
        axes = ["X", "Y"] if self._native else ["RA", "DEC"]
        energy = self._energy_column()
        x, y = np.empty(self._hdu.shape[0]), np.empty(self._hdu.shape[0])
        energies, count = np.empty(x.size, np.float32), 0
        for block in self._hdu.records(axes + ([energy[0]] if energy else [])):
            placed = np.isfinite(block[axes[0]]) & np.isfinite(block[axes[1]])
            if self._native:
                placed &= (block["X"] != -1) | (block["Y"] != -1)
            span = slice(count, count := count + int(placed.sum()))
            x[span], y[span] = (block[axis][placed] for axis in axes)
            if energy:
                energies[span] = energy[1] + energy[2] * block[energy[0]][placed]
        x, y, energies = x[:count], y[:count], energies[:count]
        if self._native:
            if (unplaced := self._unplaced(x, y)).any():
                x, y, energies = x[~unplaced], y[~unplaced], energies[~unplaced]
            x -= 1
            y -= 1
        else:
            x, y = self._as_icrs(x, y)
        return x, y, energies if energy else None

    def _unplaced(self, x: Doubles, y: Doubles) -> NDArray[np.bool_]:
        """Events without a position are put outside their columns' legal range, on one spot."""
        outside = np.zeros(x.size, bool)
        for axis, values in (("X", x), ("Y", y)):
            keys = (f"TL{end}{self._number(axis)}" for end in ("MIN", "MAX"))
            low, high = map(self._hdu.cards.number, keys)
            if low is not None and high is not None and low < high:
                outside |= (values < low) | (values > high)
        if outside.sum() <= _STRAY_SHARE * x.size:
            return outside
        # The mark may be in one column alone.
        marked = np.zeros(x.size, bool)
        for values in (x, y):
            spots, counts = np.unique(values[outside], return_counts=True)
            if counts.max() > max(counts.sum() / 2, 1):
                marked |= outside & (values == spots[counts.argmax()])
        if (n_spread := outside.sum() - marked.sum()) <= _STRAY_SHARE * x.size:
            return outside
        self._warnings.append(
            f"{n_spread:,} events of {self.path} lie beyond the TLMIN and TLMAX of X and Y. "
            "Those cards are taken to be out of date, and the events are used."
        )
        return marked

    def _as_icrs(self, ra: Doubles, dec: Doubles) -> Pair:
        for column, values in (("RA", ra), ("DEC", dec)):
            values *= header_wcs.degrees_per(unit_of_column(self._hdu, column), self.path)
        if np.abs(dec).max(initial=0) > 90:
            raise InputError(f"{self.path} has a DEC beyond the poles. Check that column's TUNIT.")
        frame = header_wcs.equatorial_frame(self._hdu.cards, self.path, self._number("RA"))
        # FK5 of J2000 is within 0.03 arcsec of ICRS.
        if frame.name == "icrs" or frame.is_equivalent_frame(FK5()):
            return ra, dec
        sky = SkyCoord(ra, dec, unit="deg", frame=frame).icrs
        return sky.ra.deg, sky.dec.deg


def grid_round(lists: Sequence[Events], bin_arcsec: float | None) -> Grid:
    """The smallest grid that holds these events, on the axes of the first list."""
    filled = [events for events in lists if events.count]
    if not filled:
        raise InputError(f"{lists[0].path} has no events with a position. Check its screening.")
    frame = filled[0].frame(bin_arcsec)
    positions = [np.array(events.positions(frame)) for events in filled]
    if not all(np.isfinite(each).all() for each in positions):
        raise InputError(
            f"{lists[0].path} covers too much sky for one image. Give an exposure map."
        )
    first = np.floor(np.min([each.min(axis=1) for each in positions], axis=0) + 0.5)
    last = np.floor(np.max([each.max(axis=1) for each in positions], axis=0) + 0.5)
    columns, rows = (int(size) for size in last - first + 1)
    check_image_size(f"The image binned from {lists[0].path}", (rows, columns))
    wcs = frame.wcs()
    wcs.wcs.crpix = wcs.wcs.crpix - first
    return Grid.from_wcs(wcs, (rows, columns))
