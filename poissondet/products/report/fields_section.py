"""The sections with the table of fields, most in need of a look first, and the view of one."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

from poissondet.columns.flags import MEANINGS, Flag, Quality
from poissondet.common import files
from poissondet.products import paths
from poissondet.products.field_summary import Relation, read_relations
from poissondet.products.fields_table import WARNING_SEPARATOR
from poissondet.products.figures import palette
from poissondet.products.figures.labels import FLUX_UNIT_TEXT, unit_text
from poissondet.products.report.field_view import declared_columns
from poissondet.products.report.packing import as_json, json_of_script
from poissondet.products.report.section import Results, Section

EMBEDDED_BYTES = 4_000_000
"""The first fields' views are part of the page up to this size, so that a small survey's report
can be mailed alone. The rest are read from fields/ when they are shown."""
COLUMNS = (
    *("FIELD", "STATUS", "MESSAGE", "N_DET", "N_FALSE", "RA", "DEC", "AREA", "IN_MAP"),
    *("N_IMAGES", "N_VISITS", "INSTRUMENTS", "BANDS", "MIN_LIKELIHOOD"),
    *("LIMIT_RATE", "LIMIT_FLUX", "RATE_UNIT", "TROUBLED_SHARE", "STRUCTURE"),
    *("SAME_PHOTONS", "ASTROMETRY", "OFFSET_EAST", "OFFSET_NORTH", "ROLL"),
    *("PSF_FIT", "PSF_SOURCES", "PSF_WIDTH"),
)
FEW_DETECTIONS = 10
"""Added to a field's detections, so that one doubtful row of two does not put it first."""
NOTE_WEIGHT = 0.05
"""A warning that no other field has, or structure that was found, counts as much as this share of
troubled area. So a few of them do not outweigh real damage."""
MOST_HARDNESS_RATIOS = 20
"""Later ones only lack their explanation in the page."""


def fields_section(results: Results) -> Section:
    table = results.fields
    columns = {
        name: [_short(v) for v in table[name].tolist()] for name in COLUMNS if name in table.columns
    }
    units = {unit: unit_text(unit) for unit in set(columns["RATE_UNIT"])}
    columns["RATE_UNIT"] = [units[unit] for unit in columns["RATE_UNIT"]]
    # Thousands of fields share a few warnings, so each is stored once.
    warnings: dict[str, int] = {}
    columns["WARNINGS"] = [
        [warnings.setdefault(one, len(warnings)) for one in texts] for texts in _warnings(results)
    ]
    n_doubtful, n_poor_fits = _count_faults(results)
    columns["N_DOUBTFUL"], columns["N_POOR_FITS"] = n_doubtful.tolist(), n_poor_fits.tolist()
    order = by_need_of_a_look(results)
    columns["RANK"] = (np.argsort(order) + 1).tolist()
    # A field's view was written before the merge, which may have moved it or left out some rows.
    relations = read_relations(results.output)
    related = [relations.get(name, Relation()) for name in columns["FIELD"]]
    columns["LEFT_OUT"] = [relation.left_out for relation in related]
    columns["ROTATION"] = [
        one.correction and [_short(part) for part in one.correction.rotation_vector()]
        for one in related
    ]
    data = {"columns": columns, "warnings": list(warnings), "fluxUnit": FLUX_UNIT_TEXT}
    return Section("fields", "Fields", {"data": as_json(data)})


def viewer_section(results: Results) -> Section:
    fields = results.fields[by_need_of_a_look(results)]
    names = fields["FIELD"][fields["STATUS"] == "done"].tolist()
    views = _embedded_views(results.output, names)
    columns = declared_columns(MOST_HARDNESS_RATIOS, results.bands)
    data = {
        "bands": results.bands,
        "embedded": list(views),
        "descriptions": {c.name: c.description for c in columns},
        "flags": [(flag.value, meaning) for flag, meaning in MEANINGS.items()],
        "qualityColours": palette.QUALITY_COLOURS,
        "qualityWords": palette.QUALITY_WORDS,
        "troubledColour": palette.TROUBLED,
        "colours": {
            role: colormaps[name](np.arange(256), bytes=True).tobytes().hex()
            for role, name in palette.COLOUR_MAPS.items()
        },
    }
    return Section("viewer", "Images", {"data": as_json(data), "views": views.values()})


def by_need_of_a_look(results: Results) -> NDArray[np.int64]:
    """The order of the fields: failed ones, and then by the sum of what seems wrong in each.

    That sum is the troubled share of the area, the share of the detections that are doubtful or
    badly fitted, and a little for each warning. A warning counts less the more fields have it.
    """
    fields, warnings = results.fields, _warnings(results)
    uses = Counter(text for texts in warnings for text in texts)
    notes = np.array([sum(1 - (uses[t] - 1) / len(fields) for t in texts) for texts in warnings])
    need = sum(_count_faults(results)) / (np.array(fields["N_DET"]) + FEW_DETECTIONS)
    if "TROUBLED_SHARE" in fields.columns:
        need += np.array([share or 0 for share in fields["TROUBLED_SHARE"].tolist()])
        notes = notes + [bool(text) for text in fields["STRUCTURE"].tolist()]
    need += NOTE_WEIGHT * (notes + ~np.array(fields["IN_MAP"], bool))
    return np.lexsort((-need, np.array(fields["STATUS"] == "done")))


def _warnings(results: Results) -> list[list[str]]:
    texts = results.fields["WARNINGS"].tolist()
    return [text.split(WARNING_SEPARATOR) if text else [] for text in texts]


def _count_faults(results: Results) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each field: its detections of QUALITY 2 or 3, and its others that are badly fitted."""
    n_fields, rows = len(results.fields), results.detections
    if not rows:
        return np.zeros(n_fields, int), np.zeros(n_fields, int)
    field = np.repeat(np.arange(n_fields), results.fields["N_DET"])
    doubtful = rows["QUALITY"] > Quality.AFFECTED
    poor = ~doubtful & (rows["FLAGS"] & (Flag.POOR_FIT | Flag.NOT_CONVERGED) != 0)
    return np.bincount(field[doubtful], None, n_fields), np.bincount(field[poor], None, n_fields)


def _short(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.7g}") if np.isfinite(value) else None
    return value


def _embedded_views(output: str, names: list[str]) -> dict[str, str]:
    views, size = {}, 0
    for name in names:
        try:
            script = files.read_bytes(f"{output}/{paths.field_view(name)}")
        except FileNotFoundError:  # The page says so in its place.
            break
        if (size := size + len(script)) > EMBEDDED_BYTES:
            break
        views[name] = json_of_script(script)
    return views
