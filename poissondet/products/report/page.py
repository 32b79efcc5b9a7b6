"""The page itself: the survey's totals, and the sections that `sections.py` lists."""

from functools import cache
from pathlib import Path

import jinja2

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.figures import labels, palette
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.section import Results


def write_report(output: str) -> str:
    """Build report.html from the products in an output folder. Returns its path."""
    # matplotlib takes half a second to import, and workers load this module without drawing.
    from poissondet.products.report.sections import build_sections

    fields = read_ecsv(f"{output}/{paths.FIELDS}")
    results = Results(output, fields, read_ecsv(f"{output}/{paths.SKY_AREA}"))
    page = _templates().get_template("page.html")
    text = page.render(
        n_done=sum(fields["STATUS"] == "done"),
        n_failed=sum(fields["STATUS"] == "failed"),
        n_detections=fields["N_DET"].sum(),
        n_sources=fields.meta["n_sources"],
        n_false=sum(value or 0 for value in fields["N_FALSE"].tolist()),
        area_deg2=results.sky_area["AREA"][-1] if len(results.sky_area) else 0,
        notes=fields.meta["notes"],
        sections=build_sections(results),
    )
    path = f"{output}/{paths.REPORT}"
    files.write_bytes(path, text.encode())
    return path


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = labels.number
    templates.globals["colours"] = palette
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates
