"""Sources as DS9 regions: named, coloured by QUALITY, and dashed where they are extended."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.products.formats.schema import Rows
from poissondet.store.provenance import Provenance

RING_ERRORS = 4
"""A point source's circle is this many times RADEC_ERR in radius; an extended one's is its core."""
QUALITY_COLOURS = ("green", "yellow", "magenta", "red")
SIGNATURE = "# Sources found by poissondet."


def region_header(provenance: Provenance) -> str:
    colours = ", ".join(f"{value} {colour}" for value, colour in enumerate(QUALITY_COLOURS))
    return (
        "# Region file format: DS9 version 4.1\n"
        f"# {json.dumps(provenance.as_dict()).replace(';', ',')}\n"
        f"{SIGNATURE} QUALITY: {colours}. A dashed circle is the core of an extended source.\n"
        "global color=green\nicrs\n"
    )


def quality_of(rows: Any) -> NDArray[np.int64]:
    """QUALITY of a table's rows. Folders of format 1 have none, and all their rows are trusted."""
    names = rows.dtype.names if hasattr(rows, "dtype") else rows
    return np.asarray(rows["QUALITY"] if "QUALITY" in names else rows["FLAGS"] != 0, int)


def region_lines(rows: Rows, smallest_arcsec: float = 1) -> Iterator[str]:
    """A circle for each row. Its tags let DS9 select sources by QUALITY or by extent."""
    radii = np.fmax(np.fmax(RING_ERRORS * rows["RADEC_ERR"], rows["EXT"]), smallest_arcsec)
    columns = (rows["RA"], rows["DEC"], radii, rows["NAME"].astype(str), quality_of(rows))
    for ra, dec, radius, name, quality, extended in zip(
        *(column.tolist() for column in (*columns, rows["EXT"] > 0)), strict=True
    ):
        style = f"color={QUALITY_COLOURS[quality]} tag={{QUALITY {quality}}}"
        style += " dash=1 width=2 tag={extended}" * extended
        yield f'circle({ra:.7f},{dec:.7f},{radius:.2f}") # text={{{name}}} {style}\n'
