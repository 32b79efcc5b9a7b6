"""The section on sky area and number counts."""

from poissondet.products import paths
from poissondet.products.figures.labels import limit_label
from poissondet.products.figures.style import as_image_source
from poissondet.products.figures.survey_curves import plot_number_counts, plot_sky_area
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.section import Results, Section


def curves_section(results: Results) -> Section | None:
    if not len(results.sky_area):
        return None
    label = limit_label(results.sky_area)
    counts = read_ecsv(f"{results.output}/{paths.NUMBER_COUNTS}")
    has_counts = sum(counts["N"] > 0) > 1
    plots = {
        "area": as_image_source(plot_sky_area(results.sky_area, label)),
        "counts": as_image_source(plot_number_counts(counts, label)) if has_counts else None,
    }
    return Section("curves", "Area and counts", plots)
