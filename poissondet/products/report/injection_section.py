"""The section on what `poissondet inject` measured."""

from poissondet.common import files
from poissondet.products import injection_table, paths
from poissondet.products.figures.style import as_image_source
from poissondet.products.figures.survey_curves import plot_completeness
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.section import Results, Section


def injection_section(results: Results) -> Section | None:
    path = f"{results.output}/{paths.INJECTION}"
    if not files.exists(path):
        return None
    table = read_ecsv(path)
    values = {
        "plot": as_image_source(plot_completeness(table)),
        "headings": injection_table.headings(table),
        "rows": injection_table.cells(table),
        "false_sentence": injection_table.false_sentence(table),
        "method_sentence": injection_table.method_sentence(table),
    }
    return Section("injection", "Injection test", values)
