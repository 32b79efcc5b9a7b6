"""The page itself: the survey's totals, and the sections that `sections.py` lists."""

from functools import cache
from importlib import import_module
from pathlib import Path

import jinja2
import numpy as np

from poissondet.columns.flags import Quality
from poissondet.common import files
from poissondet.products import paths
from poissondet.products.figures import labels, palette
from poissondet.products.report.section import Results
from poissondet.science.measurement.reliability import false_among

TEMPLATES = Path(__file__).with_name("templates")
SCRIPTS = (
    *("helpers", "unpack", "table", "pictures", "sky_axes", "panels", "light_curve"),
    *("source_card", "viewer", "fields", "sources", "start"),
)
"""They are joined in this order into one script, so each can use those before it."""


def load_plotting() -> None:
    """Import matplotlib ahead of `write_report`, while there is nothing to do but wait."""
    import_module("poissondet.products.report.sections")


def write_report(output: str) -> str:
    """Build report.html from the products in an output folder. Returns its path."""
    # matplotlib takes half a second to import, and workers load this module without drawing.
    from poissondet.products.report.sections import build_sections

    results = Results(output)
    fields, quality = results.fields, results.catalog.get("QUALITY", np.empty(0))
    page = _templates().get_template("page.html")
    text = page.render(
        n_done=sum(fields["STATUS"] == "done"),
        n_failed=sum(fields["STATUS"] == "failed"),
        n_detections=fields["N_DET"].sum(),
        n_sources=fields.meta["n_sources"],
        n_doubtful=np.count_nonzero(quality > Quality.AFFECTED),
        n_false=_expected_false(results),
        area_deg2=results.sky_area["AREA"][-1] if len(results.sky_area) else 0,
        notes=fields.meta["notes"],
        sections=build_sections(results),
        scripts=[(TEMPLATES / f"scripts/{name}.js").read_text("utf-8") for name in SCRIPTS],
    )
    path = f"{output}/{paths.REPORT}"
    files.write_bytes(path, text.encode())
    return path


def _expected_false(results: Results) -> float:
    """Among the trusted sources. Folders of format 1 have it only for the fields' detections."""
    catalog = results.catalog
    if "P_REAL" in catalog:
        return false_among(catalog)
    return sum(value or 0 for value in results.fields["N_FALSE"].tolist())


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = labels.number
    templates.globals["colours"] = palette
    return templates
