"""The section with the table of fields, and each field's preview."""

import base64
from contextlib import suppress
from typing import Any

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.fields_table import WARNING_SEPARATOR
from poissondet.products.figures.labels import unit_text
from poissondet.products.figures.preview import DEPTH_RANGE
from poissondet.products.report.section import Results, Section

EMBEDDED_BYTES = 4_000_000
"""Previews are part of the page up to this size. The rest are read from fields/ when shown."""
SHOWN = ("FIELD", "STATUS", "MESSAGE", "N_DET", "N_FALSE", "RA", "DEC", "AREA")
DETAILS = ("N_IMAGES", "N_VISITS", "INSTRUMENTS", "BANDS", "MIN_LIKELIHOOD", "IN_MAP")
LIMITS = ("LIMIT_RATE", "LIMIT_FLUX", "RATE_UNIT")


def fields_section(results: Results) -> Section:
    table = results.fields
    columns = {name: [_short(v) for v in table[name].tolist()] for name in SHOWN + DETAILS + LIMITS}
    units = {unit: unit_text(unit) for unit in set(columns["RATE_UNIT"])}
    columns["RATE_UNIT"] = [units[unit] for unit in columns["RATE_UNIT"]]
    # Thousands of fields share a few warnings, so each is stored once.
    warnings: dict[str, int] = {}
    columns["WARNINGS"] = [
        [warnings.setdefault(one, len(warnings)) for one in text.split(WARNING_SEPARATOR)]
        if text
        else []
        for text in table["WARNINGS"].tolist()
    ]
    done = table["FIELD"][table["STATUS"] == "done"].tolist()
    data = {
        "columns": columns,
        "warnings": list(warnings),
        "previews": _embedded_previews(results.output, done),
        "depthRange": DEPTH_RANGE,
        "fluxUnit": unit_text(table["LIMIT_FLUX"].unit),
    }
    return Section("fields", "Fields", {"data": data})


def _short(value: Any) -> Any:
    return float(f"{value:.7g}") if isinstance(value, float) else value


def _embedded_previews(output: str, names: list[str]) -> list[tuple[str, str]]:
    previews, size = [], 0
    for name in names:
        with suppress(FileNotFoundError):  # the page says so in its place
            picture = files.read_bytes(f"{output}/{paths.field_preview(name)}")
            if (size := size + len(picture)) > EMBEDDED_BYTES:
                break
            previews.append((name, f"data:image/png;base64,{base64.b64encode(picture).decode()}"))
    return previews
