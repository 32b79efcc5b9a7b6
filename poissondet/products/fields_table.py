"""fields.ecsv, a row for each field, and visits.ecsv, a row for each observation of a stack."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from astropy.table import Table

from poissondet.columns import band_columns
from poissondet.columns import survey_columns as columns
from poissondet.columns.column import Column
from poissondet.common.wording import GroupedMessages
from poissondet.products.field_summary import Published, bands_text
from poissondet.products.formats.schema import Schema, Units
from poissondet.store.field_outcome import FieldOutcome

WARNING_SEPARATOR = " | "
_MOST_WARNINGS = 12
"""A stack has those of all its visits, and every row takes the room of the longest."""


def fields_table(
    outcomes: Sequence[FieldOutcome],
    fields: Mapping[str, Published],
    mapped: Collection[str],
    units: Units,
    bands: Sequence[str] = (),
) -> Table:
    rows = [
        {
            "FIELD": outcome.name,
            "STATUS": outcome.status,
            "MESSAGE": _one_line(outcome.message),
            "N_DET": 0,
            "N_TRUSTED": 0,
            "IN_MAP": outcome.name in mapped,
            **(_results(fields[outcome.name]) if outcome.name in fields else {}),
        }
        for outcome in sorted(outcomes, key=lambda outcome: outcome.name)
    ]
    return _table([*columns.FIELDS, *band_columns.of_fields(*bands)], units, rows)


def visits_table(fields: Mapping[str, Published]) -> Table:
    rows = [
        {
            "FIELD": name,
            "VISIT": visit.name,
            "MJD": visit.mjd,
            "N_OFFSET_SOURCES": visit.n_offset_sources,
            "ROLL": visit.correction and visit.correction.roll_deg,
            **dict(zip(("OFFSET_EAST", "OFFSET_NORTH"), visit.offset_arcsec or (), strict=False)),
        }
        for name, field in fields.items()
        for visit in field.visits
    ]
    return _table(columns.VISITS, Units(None), rows)


def _results(field: Published) -> dict[str, Any]:
    row = {
        "N_DET": field.n_detections,
        "N_TRUSTED": field.n_detections - field.n_untrusted,
        "TROUBLED_SHARE": field.troubled_share,
        "STRUCTURE": ", ".join(field.structure),
        "N_FALSE": field.n_false,
        "N_FALSE_ERR": field.n_false_error,
        "MIN_LIKELIHOOD": field.min_likelihood,
        "AREA": 0,
        "RATE_UNIT": field.rate_unit,
        "N_IMAGES": field.n_images,
        "N_VISITS": max(len(field.visits), 1),
        "INSTRUMENTS": _one_line(", ".join(field.instruments)),
        "BANDS": bands_text(field.bands),
        "WARNINGS": _one_line(WARNING_SEPARATOR.join(_briefly(field.warnings))),
        **{f"LIMIT_{quantity}": depth.median for quantity, depth in field.depths.items()},
    }
    row |= {"SAME_PHOTONS": ", ".join(field.relation.twins), "SYSTEMATIC": field.systematic_arcsec}
    for band, sample in field.samples.items():
        row[band_columns.name_in("N_FALSE", band)] = sample.n_false
    row["ASTROMETRY"] = field.relation.astrometry
    if made := field.relation.correction:
        row |= {"OFFSET_EAST": made.east_arcsec, "OFFSET_NORTH": made.north_arcsec}
        row |= {"ROLL": made.roll_deg, "N_OFFSET_SOURCES": made.n_sources}
        row |= {"OFFSET_ERR": made.shift_error_arcsec, "ROLL_ERR": made.roll_error_deg}
    if psf := field.psf:
        row |= {"PSF_FIT": psf.status, "PSF_SOURCES": psf.n_sources, "PSF_TOLERANCE": psf.tolerance}
        for name, (value, error) in psf.estimates.items():
            row |= {f"PSF_{name.upper()}": value, f"PSF_{name.upper()}_ERR": error}
    if outline := field.outline:
        row |= {"RA": outline.ra, "DEC": outline.dec}
        row |= {"RADIUS": outline.radius_deg, "AREA": outline.area_deg2}
    return row


def _briefly(warnings: Sequence[str]) -> Sequence[str]:
    if len(warnings) <= _MOST_WARNINGS:
        return warnings
    grouped = GroupedMessages()
    grouped.add(warnings)
    return grouped.lines()


def _one_line(text: str) -> str:
    return " ".join(text.split()).encode(errors="backslashreplace").decode()


def _table(declared: Iterable[Column], units: Units, rows: Sequence[Mapping[str, Any]]) -> Table:
    schema = Schema.of(declared, units)
    return schema.table({c.name: [row.get(c.name) for row in rows] for c in schema.columns})
