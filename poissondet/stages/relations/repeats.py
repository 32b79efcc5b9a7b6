"""Finding the pairs of fields that hold the same photons, and giving each detection to one."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
from scipy.spatial import KDTree

from poissondet.common import files
from poissondet.common.records import Record
from poissondet.common.typing import Doubles, Floats
from poissondet.products.field_sensitivity import is_positive
from poissondet.products.field_summary import Published, Relation
from poissondet.science.geometry import sphere
from poissondet.science.model.tiles import Box
from poissondet.science.stacking.overlap_groups import MOST_PARTNERS, Partners, likeliest_pairs
from poissondet.science.survey import matching
from poissondet.science.survey.shared_photons import CountsImage, repeated_photons
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import STATE
from poissondet.store.stage_records import Measured

_REPEATS = f"{STATE}/repeats.json"
_HELD_FIELDS, _HELD_PIXELS = 16, 1_000_000
"""A task keeps so many fields of up to this size in memory, since each has several neighbours."""
_AREA_PROBES = 20_000
"""They measure the fraction of a field that it owns to about 0.1%."""


class Repeat(Record):
    """Two fields that hold the same photons."""

    names: tuple[str, str]
    richer: str | None
    """The one that holds other photons besides."""


class Repeats(Record):
    """What a run has found, so that the next need only compare the fields that are new."""

    keys: dict[str, str]
    """Of the stored images of each field that was compared with its neighbours."""
    found: tuple[Repeat, ...]

    @property
    def names(self) -> set[str]:
        return {name for repeat in self.found for name in repeat.names}


def read_repeats(output: str) -> Repeats:
    try:
        return Repeats.model_validate_json(files.read_bytes(f"{output}/{_REPEATS}"))
    except (FileNotFoundError, ValueError):
        return Repeats(keys={}, found=())


def write_repeats(output: str, repeats: Repeats) -> None:
    files.write_bytes(f"{output}/{_REPEATS}", repeats.model_dump_json().encode())


def overlapping_pairs(
    fields: Mapping[str, Published], partners: Partners = MOST_PARTNERS
) -> list[tuple[str, str]]:
    """The pairs worth comparing, in the order of the fields."""
    placed = {name: (one.outline, one.mjd) for name, one in fields.items() if one.outline}
    if len(placed) < 2:
        return []
    rows = [(outline.ra, outline.dec, outline.radius_deg, mjd) for outline, mjd in placed.values()]
    ra, dec, radii, dates = np.array(rows, float).T
    names = list(placed)
    pairs = likeliest_pairs(sphere.unit_vectors(ra, dec), radii, dates, partners)
    return [(names[one], names[other]) for one, other in pairs.tolist()]


def compare_photons(output: str, pairs: Sequence[tuple[str, str]]) -> list[Repeat]:
    image = lru_cache(_HELD_FIELDS)(lambda name: _counts_image(FieldStore(output, name)))
    return [
        Repeat(names=(one, other), richer={1: one, -1: other}.get(richer))
        for one, other in pairs
        if (richer := repeated_photons(image(one), image(other))) is not None
    ]


def _counts_image(store: FieldStore) -> CountsImage:
    grid = store.read_record(Measured).grid
    rows, columns = grid.shape
    if rows * columns > _HELD_PIXELS:
        return CountsImage(grid, grid.pixel_arcsec(), partial(_read_counts, store))
    whole = _read_counts(store, Box(0, rows, 0, columns))
    return CountsImage(grid, grid.pixel_arcsec(), lambda box: whole[box.slices])


def _read_counts(store: FieldStore, box: Box) -> Floats:
    covered = is_positive(store.read("sensitivity", box.slices))
    return np.where(covered, store.read("picture", box.slices), np.float32("nan"))


def twin_relations(repeats: Sequence[Repeat]) -> dict[str, Relation]:
    """A field's rank is the number of twins whose photons are only a part of its own."""
    twins, ranks = defaultdict(list), defaultdict[str | None, int](int)
    for repeat in repeats:
        for name, twin in (repeat.names, repeat.names[::-1]):
            twins[name].append(twin)
        ranks[repeat.richer] += 1
    return {
        name: Relation(rank=ranks[name], twins={twin: ranks[twin] for twin in sorted(own)})
        for name, own in twins.items()
    }


def rows_left_to_twins(field: SurveyField, pixel_arcsec: float) -> tuple[int, ...]:
    """The rows of the field's detections that lie on a twin's sky.

    Twins fit a source to slightly different places, which may fall on both sides of their border.
    So each judges it by the mean of all their places, and exactly one keeps it.
    """
    table = field.store.read_table("detections")
    own = sphere.unit_vectors(table["RA"], table["DEC"])
    if not len(own):
        return ()
    total, reach = own.copy(), _reach(table, pixel_arcsec)
    for name in field.relation.twins:
        theirs = FieldStore(field.store.output, name).read_table("detections")
        if theirs["RA"].size:
            directions = sphere.unit_vectors(theirs["RA"], theirs["DEC"])
            distance, nearest = KDTree(directions).query(own)
            mutual = KDTree(own).query(directions)[1][nearest] == np.arange(len(own))
            near = distance < np.maximum(reach, _reach(theirs, pixel_arcsec)[nearest])
            total += directions[nearest] * (mutual & near)[:, None]
    return tuple(np.flatnonzero(~field.owns(*sphere.angles(total))).tolist())


def _reach(detections: Mapping[str, Doubles], pixel_arcsec: float) -> Doubles:
    error = matching.position_error(detections["RADEC_ERR"], pixel_arcsec, pixel_arcsec / 2)
    return matching.reach(matching.scatter(error, detections["EXT"])) / sphere.ARCSEC_PER_RADIAN


def owned_fraction(field: SurveyField) -> float:
    """Of the field's footprint."""
    grid = field.measured.grid
    # A Fibonacci lattice lines up with no straight border.
    steps = (np.arange(_AREA_PROBES) + 0.5) / _AREA_PROBES
    x, y = (steps * _AREA_PROBES * (np.sqrt(5) - 1) / 2) % 1, steps
    ra, dec = grid.to_sky(x * grid.shape[1] - 0.5, y * grid.shape[0] - 0.5)
    ra, dec = ra[np.isfinite(dec)], dec[np.isfinite(dec)]
    covered = SurveyField(field.store, Relation()).locate(field.reader(), ra, dec)[0]
    owned = field.owns(ra[covered], dec[covered], np.ones(covered.size, bool))
    return float(owned.sum() / max(owned.size, 1))
