"""The section on stacks: their visits, and links to the light curves that vary most."""

import numpy as np

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.section import Results, Section

MOST_VISITS = 200
"""More rows would slow the page's opening, and visits.ecsv is then the better way to read them."""
MOST_VARIABLES = 10
"""The table of sources lists the rest."""
VISIT_COLUMNS = ("FIELD", "VISIT", "MJD", "OFFSET_EAST", "OFFSET_NORTH", "N_OFFSET_SOURCES")


def stacks_section(results: Results) -> Section | None:
    if not files.exists(f"{results.output}/{paths.VISITS}"):
        return None
    visits, rows = read_ecsv(f"{results.output}/{paths.VISITS}"), results.detections
    variable = np.flatnonzero(rows["VARIABLE"] == b"T").tolist() if rows else []
    variable.sort(key=lambda row: rows["VAR_PROB"][row])
    values = {
        "n_visits": len(set(visits["VISIT"])),
        "n_stacks": len(set(visits["FIELD"])),
        "n_variable": len(variable),
        "visits": list(
            zip(*(visits[n][:MOST_VISITS].tolist() for n in VISIT_COLUMNS), strict=True)
        ),
        "n_more": len(visits) - MOST_VISITS,
        "variables": [
            (row + 1, source, results.catalog["NAME"][source - 1].decode(), rows["VAR_PROB"][row])
            for row in variable[:MOST_VARIABLES]
            for source in [rows["SRC_ID"][row]]
        ],
    }
    return Section("stacks", "Stacks", values)
