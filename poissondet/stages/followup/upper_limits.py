"""Forced photometry at listed positions, field by field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.spatial import KDTree

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles
from poissondet.products.field_summary import Published, Relation, read_relations
from poissondet.science.geometry import sphere
from poissondet.science.geometry.sphere import unit_vectors
from poissondet.stages.followup.position_limits import measure_positions
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.store.field_store import FieldStore
from poissondet.store.verify import intact

BATCH_POSITIONS = 20_000
"""A field with more is shared among tasks, which then take some seconds each."""


class Request(NamedTuple):
    """Positions that a field may cover, and their rows in the user's list."""

    field: str
    rows: NDArray[np.int64]
    ra: Doubles
    dec: Doubles
    relation: Relation


class Answer(NamedTuple):
    """The positions that it does cover."""

    field: str
    rate_unit: str
    values: Columns


def plan_requests(output: str, fields: Table, ra: Doubles, dec: Doubles) -> list[Request]:
    """From the circles in fields.ecsv, so that a field far from every position is never opened."""
    fields = fields[~np.ma.getmaskarray(fields["RADIUS"])]
    centres = unit_vectors(np.array(fields["RA"]), np.array(fields["DEC"]))
    reach = sphere.chord(np.array(fields["RADIUS"])) * (1 + 1e-9)
    near = KDTree(unit_vectors(ra, dec)).query_ball_point(centres, reach, return_sorted=True)
    relations = read_relations(output)
    return [
        Request(name, rows, ra[rows], dec[rows], relations.get(name, Relation()))
        for name, inside in zip(fields["FIELD"].tolist(), near, strict=True)
        for start in range(0, len(inside), BATCH_POSITIONS)
        for rows in [np.array(inside[start : start + BATCH_POSITIONS])]
    ]


def answer(output: str, requests: Sequence[Request], confidence: float) -> list[Answer]:
    answers = []
    for field, rows, ra, dec, relation in requests:
        store = FieldStore(output, field)
        with intact(store):
            record = store.read_record(Published)
            on_sky = SurveyField(store, relation)
            ra, dec = on_sky.uncorrected(ra, dec)
            values = measure_positions(store, ra, dec, confidence)
            values["COVERED"] *= on_sky.owns(ra, dec, values["COVERED"] > 0)
        values["ROW"] = rows.astype(float) + 1
        for name, energy in zip(("E_MIN", "E_MAX"), record.span_kev, strict=True):
            values[name] = np.full(rows.size, energy)
        covered = {name: column[values["COVERED"] > 0] for name, column in values.items()}
        answers.append(Answer(field, record.rate_unit, covered))
    return answers
