"""The page itself. To add a section, write its function and template and list it in SECTIONS."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import jinja2

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.figures import palette
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report import formatting
from poissondet.products.report.curves_section import curves_section
from poissondet.products.report.fields_section import fields_section
from poissondet.products.report.injection_section import injection_section
from poissondet.products.report.section import Results, Section
from poissondet.products.report.sky_section import sky_section
from poissondet.products.report.stacks_section import stacks_section


def _provenance_section(results: Results) -> Section:
    return Section("provenance", "Settings", results.fields.meta["provenance"])


SECTIONS: list[Callable[[Results], Section | None]] = [
    sky_section,
    curves_section,
    injection_section,
    stacks_section,
    fields_section,
    _provenance_section,
]
"""Each gives None where the folder holds nothing for it."""


def write_report(output: str) -> str:
    """Build report.html from the products in an output folder. Returns its path."""
    fields = read_ecsv(f"{output}/{paths.FIELDS}")
    results = Results(output, fields, read_ecsv(f"{output}/{paths.SKY_AREA}"))
    page = (
        _templates()
        .get_template("page.html")
        .render(
            n_done=sum(fields["STATUS"] == "done"),
            n_failed=sum(fields["STATUS"] == "failed"),
            n_detections=fields["N_DET"].sum(),
            n_sources=fields.meta["n_sources"],
            n_false=sum(value or 0 for value in fields["N_FALSE"].tolist()),
            area_deg2=results.sky_area["AREA"][-1] if len(results.sky_area) else 0,
            notes=fields.meta["notes"],
            sections=[section for build in SECTIONS if (section := build(results))],
        )
    )
    path = f"{output}/{paths.REPORT}"
    files.write_bytes(path, page.encode())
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
    templates.filters["number"] = formatting.number
    templates.globals["colours"] = palette
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates
