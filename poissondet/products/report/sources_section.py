"""The section with the searchable table of sources."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.report.packing import as_json, as_script, pack
from poissondet.products.report.section import Results, Section

PIECE_ROWS = 50_000
"""About 2 MB. The page holds the first piece, and loads the others once it has opened."""
TYPES = {"RA": "f8", "DEC": "f8", "DET_ID": "u4", "N_DET": "u4", "QUALITY": "u1"}
"""Other numbers are float32."""


def sources_section(results: Results) -> Section | None:
    """Also writes the pieces of a large catalogue into the folder `paths.REPORT_DATA`."""
    files.remove(f"{results.output}/{paths.REPORT_DATA}")
    if not results.catalog:
        return None
    n_pieces = -(-len(results.catalog["NAME"]) // PIECE_ROWS)
    others = [f"{paths.REPORT_DATA}/sources-{number}.js" for number in range(1, n_pieces)]
    for number, path in enumerate(others, 1):
        files.write_bytes(f"{results.output}/{path}", as_script(_piece(results, number, n_pieces)))
    data = {"first": _piece(results, 0, n_pieces), "others": others}
    return Section("sources", "Sources", {"data": as_json(data)})


def _piece(results: Results, number: int, n_pieces: int) -> dict[str, Any]:
    """A part of each column, and of SRC_ID of the detections, which ties the fields to them."""
    part = {
        name: np.array_split(values, n_pieces)[number] for name, values in results.catalog.items()
    }
    names = "\n".join(part.pop("NAME").astype(str).tolist())
    sources = np.array_split(results.detections["SRC_ID"], n_pieces)[number]
    return {
        "names": pack(np.frombuffer(names.encode(), np.uint8)),
        "columns": {name: pack(_compact(name, v)) for name, v in part.items()},
        "sourceOfDetection": pack(sources.astype(np.uint32)),
    }


def _compact(name: str, values: NDArray[Any]) -> NDArray[Any]:
    is_logical = values.dtype.kind == "S"
    return (values == b"T").view(np.uint8) if is_logical else values.astype(TYPES.get(name, "f4"))
