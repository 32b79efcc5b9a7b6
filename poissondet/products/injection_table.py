"""injection.ecsv: its table, its wording, and its tie to the survey that it was measured on."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Table

from poissondet.columns.injection_columns import INJECTION
from poissondet.common import files
from poissondet.common.records import Record
from poissondet.common.wording import counted
from poissondet.products import paths
from poissondet.products.formats.ecsv import write_ecsv
from poissondet.products.formats.schema import Schema, Units
from poissondet.store.output_folder import STATE
from poissondet.store.provenance import Provenance

_RECEIPT = f"{STATE}/injection.json"
HEADINGS = ("× limit", "Sources", "Found", "Predicted", "Flux bias")


class _Receipt(Record):
    provenance: Provenance
    checksum: int


def injection_table(rows: Sequence[Mapping[str, float]], **meta: Any) -> Table:
    values = {column.name: [row.get(column.name) for row in rows] for column in INJECTION}
    return Schema.of(INJECTION, Units(None)).table(values, **meta)


def write_injection(output: str, table: Table, provenance: Provenance) -> None:
    write_ecsv(f"{output}/{paths.INJECTION}", table, provenance)
    receipt = _Receipt(
        provenance=provenance, checksum=files.checksum(f"{output}/{paths.INJECTION}")
    )
    files.write_bytes(f"{output}/{_RECEIPT}", receipt.model_dump_json().encode())


def keep_or_withdraw_injection(output: str, provenance: Provenance) -> dict[str, int]:
    """Remove the table unless it is whole and of this very survey. Returns its checksum if kept."""
    with suppress(FileNotFoundError, ValueError):
        receipt = _Receipt.model_validate_json(files.read_bytes(f"{output}/{_RECEIPT}"))
        checksum = files.checksum(f"{output}/{paths.INJECTION}")
        if receipt == _Receipt(provenance=provenance, checksum=checksum):
            return {paths.INJECTION: checksum}
    files.remove(f"{output}/{paths.INJECTION}")
    files.remove(f"{output}/{_RECEIPT}")
    return {}


def headings(table: Table) -> tuple[str, ...]:
    return HEADINGS + ("Called extended", "Predicted") * bool(table.meta.get("ext_arcsec"))


def cells(table: Table) -> list[tuple[str, ...]]:
    """The text under `headings`, for the terminal and the report alike."""
    as_extended = ("N_EXTENDED", "N_EXTENDED_PREDICTED") * bool(table.meta.get("ext_arcsec"))
    return [
        (
            f"{row['RATIO']:g}",
            f"{row['N_INJECTED']:,}",
            f"{row['COMPLETENESS']:.3f} ± {row['COMPLETENESS_ERR']:.3f}",
            f"{row['COMPLETENESS_PREDICTED']:.3f}",
            ""
            if row["FLUX_BIAS"] is np.ma.masked
            else f"{100 * row['FLUX_BIAS']:+.1f} ± {row['FLUX_BIAS_ERR']:.1%}",
            *(f"{row[name] / row['N_INJECTED']:.3f}" for name in as_extended),
        )
        for row in table[table["RATIO"] > 0]
    ]


def false_sentence(table: Table) -> str:
    [blank] = table[table["RATIO"] == 0]
    return (
        f"False detections in {_copies(blank['N_COPIES'], 'blank ')}: {blank['N_FOUND']:,} ± "
        f"{blank['N_FOUND_ERR']:.1f}. Predicted: {blank['N_PREDICTED']:,.1f}."
    ) + (
        f" Extended among them: {blank['N_EXTENDED']:,}, which may be diffuse emission that the "
        "stored background holds."
        if blank["N_EXTENDED"]
        else ""
    )


def method_sentence(table: Table) -> str:
    meta, size = table.meta, ""
    if core := meta.get("ext_arcsec"):
        size = (
            f"Each source has a core radius of {core:g} arcsec, which is added to the matching "
            "radius. Its limit is the rate at which half should be found. "
        )
    return size + (
        f"The sources went into {_copies(table['N_COPIES'][-1])} of {len(meta['fields']):,} of "
        f"{counted(meta['n_survey_fields'], 'field')} (seed {meta['seed']}). One counts as found "
        f"within {meta['match_half_light_radii']:g} half-light radii of the PSF (typically "
        f"{meta['match_arcsec']:.3g} arcsec). None lies within {meta['clear_match_radii']:g} such "
        f"distances of a real detection, which leaves out {meta['share_left_out']:.0%} of the area."
    )


def _copies(number: int, kind: str = "") -> str:
    return f"{number:,} {kind}{'copy' if number == 1 else 'copies'}"
