"""The report's sections in order. To add one, write its function and template and list it here."""

from collections.abc import Callable

from poissondet.products.figures.style import report_style
from poissondet.products.report.curves_section import curves_section
from poissondet.products.report.fields_section import fields_section, viewer_section
from poissondet.products.report.injection_section import injection_section
from poissondet.products.report.section import Results, Section
from poissondet.products.report.sky_section import sky_section
from poissondet.products.report.sources_section import sources_section
from poissondet.products.report.stacks_section import stacks_section


def _provenance_section(results: Results) -> Section:
    return Section("provenance", "Settings", results.fields.meta["provenance"])


SECTIONS: list[Callable[[Results], Section | None]] = [
    fields_section,
    viewer_section,
    sources_section,
    sky_section,
    curves_section,
    injection_section,
    stacks_section,
    _provenance_section,
]
"""Each gives None where the folder holds nothing for it."""


def build_sections(results: Results) -> list[Section]:
    with report_style():
        return [section for build in SECTIONS if (section := build(results))]
