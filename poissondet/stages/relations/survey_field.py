"""A finished field as the survey sees it: on the corrected sky, and only where that is its own."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.products.field_sensitivity import is_positive, map_reader
from poissondet.products.field_summary import Relation
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured

_TIED_INSETS = 1e-6
"""Insets that agree this well, relatively, differ by rounding alone."""


class SurveyField:
    """Positions are true ones, except where a method says that they are by the field's own WCS."""

    def __init__(self, store: FieldStore, relation: Relation) -> None:
        self.store, self.relation = store, relation

    @cached_property
    def measured(self) -> Measured:
        return self.store.read_record(Measured)

    def detections(self) -> Columns:
        """Those that no twin holds."""
        table = self.store.read_table("detections")
        if left_out := self.relation.left_out:
            table = {name: np.delete(values, left_out) for name, values in table.items()}
        if self.relation.correction:
            table["RA"], table["DEC"] = self.relation.correction.apply(table["RA"], table["DEC"])
        return table

    def uncorrected(self, ra: Doubles, dec: Doubles) -> tuple[Doubles, Doubles]:
        """Positions by the field's own WCS."""
        return self.relation.correction.undo(ra, dec) if self.relation.correction else (ra, dec)

    def reader(self, array: str = "sensitivity") -> Callable[[Doubles], Floats]:
        return map_reader(self.store, array, self.measured.grid.shape)

    def locate(
        self, read: Callable[[Doubles], Floats], ra: Doubles, dec: Doubles
    ) -> tuple[Integers, Doubles, Floats]:
        """Which positions it owns and has a limit for, their (2, n) pixels, and the limits."""
        ra, dec = self.uncorrected(ra, dec)
        places = np.array(self.measured.grid.to_pixel(ra, dec))
        limits = read(places)
        rows = np.flatnonzero(is_positive(limits))
        if self.relation.twins:
            rows = rows[self.owns(ra[rows], dec[rows], np.ones(rows.size, bool))]
        return rows, places[:, rows], limits[rows]

    def owns(
        self, ra: Doubles, dec: Doubles, covered: NDArray[np.bool_] | None = None
    ) -> NDArray[np.bool_]:
        """Whether no twin has a better claim to each position, which is by the fields' own WCS.

        A claim is better if that field's map covers the position; then if its rank is higher; then
        if the position lies deeper in its grid; and last if its name comes first. So exactly one
        of any set of twins owns each position. `covered` spares reading this field's own map.
        """
        owned = np.ones(ra.size, bool)
        if not self.relation.twins or not ra.size:
            return owned
        places, insets = self._insets(ra, dec)
        covered = self._covers(places) if covered is None else covered
        for name, rank in self.relation.twins.items():
            twin = SurveyField(FieldStore(self.store.output, name), Relation())
            twin_places, twin_insets = twin._insets(ra, dec)
            margin = -_TIED_INSETS if name < self.store.name else _TIED_INSETS
            ahead = twin_insets > insets * (1 + margin)
            if rank != self.relation.rank:
                ahead = (twin_insets > 0) & (rank > self.relation.rank)
            rows = np.flatnonzero(owned & (twin_insets > 0) & (ahead | ~covered))
            twin_covers = twin._covers(twin_places[:, rows])
            owned[rows] = np.where(twin_covers == covered[rows], ~ahead[rows], covered[rows])
        return owned

    def _covers(self, places: Doubles) -> NDArray[np.bool_]:
        return is_positive(self.reader()(places))

    def _insets(self, ra: Doubles, dec: Doubles) -> tuple[Doubles, Doubles]:
        """The (2, n) pixels, and the harmonic sum of the distances to the four edges; 0 outside."""
        grid = self.measured.grid
        places = np.array(grid.to_pixel(ra, dec))
        to_edges = np.vstack([places + 0.5, np.array(grid.shape[::-1])[:, None] - 0.5 - places])
        insets = grid.pixel_arcsec() / np.sum(1 / np.fmax(to_edges, 1e-9), axis=0)
        return places, np.where((to_edges > 0).all(axis=0), insets, 0)
