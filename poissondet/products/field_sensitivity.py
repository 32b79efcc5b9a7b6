"""A field's limit maps: their FITS file, and their values at positions."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.columns.column import FLUX_UNIT
from poissondet.common import files
from poissondet.common.typing import Doubles, Floats
from poissondet.products import paths
from poissondet.products.field_summary import Quantity
from poissondet.products.formats import fits_writer
from poissondet.products.formats.compressed_fits import append_compressed_image
from poissondet.science.model.tiles import Box
from poissondet.store.field_store import FieldStore
from poissondet.store.provenance import Provenance
from poissondet.store.stage_records import Measured

READ_PIXELS = 1 << 24
"""Maps are read in parts of at most this size, 64 MB, so that no large one is held whole."""
STRIP_PIXELS = 1 << 19
"""They are worked on in strips that stay in the processor's cache."""
_MAPS_KEPT = 4
"""Both limits and both pictures, which several products show."""
_MOST_PLAIN_PIXELS = 2048**2
"""A larger field's FLUX image is tile-compressed. RATE cannot be, as it is the primary HDU."""


class StoredMaps:
    """Reads a field's maps within a box, outside which they are blank."""

    def __init__(self, store: FieldStore, box: Box) -> None:
        self.store, self.box = store, box
        self._whole = lru_cache(_MAPS_KEPT)(lambda name: store.read(name, box.slices))

    def strips(
        self, name: str, multiple: int = 1, box: Box | None = None
    ) -> Iterator[NDArray[Any]]:
        """A map, or a box of it, in runs of whole rows. Each but the last is a multiple of some
        height. They must not be changed."""
        box = box or self.box
        height = max(STRIP_PIXELS // box.shape[1] // multiple, 1) * multiple
        read_rows = max(READ_PIXELS // box.shape[1] // height, 1) * height
        for top in range(box.top, box.bottom, read_rows):
            part = box._replace(top=top, bottom=min(top + read_rows, box.bottom))
            yield from np.split(self._read(name, part), range(height, part.shape[0], height))

    def _read(self, name: str, part: Box) -> NDArray[Any]:
        if math.prod(self.box.shape) > READ_PIXELS // _MAPS_KEPT:
            return self.store.read(name, part.slices)
        return self._whole(name)[part.within(self.box).slices]


def with_margin(
    strips: Iterable[NDArray[Any]], box: Box, shape: tuple[int, int]
) -> Iterator[NDArray[Any]]:
    """A box's strips as whole rows of the grid, ready for FITS, with NaN all round."""
    blank = np.full((max(STRIP_PIXELS // shape[1], 1), shape[1]), np.nan, ">f4")
    yield from (blank[:n_left] for n_left in range(box.top, 0, -len(blank)))
    for strip in strips:
        rows = np.empty((len(strip), shape[1]), ">f4")
        rows[:, : box.left] = rows[:, box.right :] = np.nan
        rows[:, box.left : box.right] = strip
        yield rows
    yield from (blank[:n_left] for n_left in range(shape[0] - box.bottom, 0, -len(blank)))


def is_positive(values: NDArray[Any]) -> NDArray[np.bool_]:
    """True for a number above 0, and false for NaN and infinity."""
    return (values > 0) & (values < np.inf)


def write_field_map(
    store: FieldStore,
    measured: Measured,
    provenance: Provenance,
    strips_of: Callable[[Quantity], Iterator[NDArray[Any]]],
    band: str | None = None,
) -> None:
    """Of the whole field, or of one of its band samples."""
    if band:
        sample = measured.bands[band]
        images = ("NIMAGES", len(sample.images), "images fitted together")
        stated_cards = [card for card in measured.selection_cards if card[0] != "NIMAGES"]
        own = {"has_flux": sample.has_flux, "flux_band_kev": sample.band_kev}
        measured = measured.model_copy(update=own | {"selection_cards": (*stated_cards, images)})
    units: dict[Quantity, str] = {"RATE": measured.rate_unit}
    units |= {"FLUX": FLUX_UNIT} if measured.has_flux else {}
    shared: list[fits_writer.Card] = [("FIELD", store.name, "Name of the field")]
    if measured.flux_band_kev:
        shared += [("E_MIN", measured.flux_band_kev[0], "[keV] Lower end of the energies")]
        shared += [("E_MAX", measured.flux_band_kev[1], "[keV] Upper end of the energies")]
    stated = {keyword for keyword, *_ in measured.selection_cards}
    shared = [card for card in shared if card[0] not in stated]
    shared += [*measured.selection_cards, *provenance.cards()]
    path = f"{store.output}/{paths.field_map(store.name, band)}"
    with files.replacing(path) as unfinished, unfinished.open("wb") as file:
        for quantity, unit in units.items():
            cards = [
                ("EXTNAME", quantity, f"The detection limit in {quantity}"),
                ("BUNIT", fits_writer.fits_unit(unit), "NaN outside the footprint"),
                *shared,
            ]
            grid = measured.grid
            is_plain = quantity == "RATE" or math.prod(grid.shape) <= _MOST_PLAIN_PIXELS
            append = fits_writer.append_image if is_plain else append_compressed_image
            append(file, grid.shape, strips_of(quantity), cards, grid.header)


def map_reader(store: FieldStore, name: str, shape: tuple[int, int]) -> Callable[[Doubles], Floats]:
    """Gives a stored map at the pixels nearest to (2, n) x and y; NaN off the grid."""
    whole = cache(partial(store.read, name)) if math.prod(shape) <= READ_PIXELS else None

    def read(places: Doubles) -> Floats:
        x, y = np.floor(places + 0.5)
        inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        values = np.full(x.size, np.nan, np.float32)
        if inside.any():
            at = y[inside].astype(np.int64), x[inside].astype(np.int64)
            values[inside] = whole()[at] if whole else store.read_pixels(name, *at)
        return values

    return read
