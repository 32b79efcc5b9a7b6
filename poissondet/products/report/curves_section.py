"""The section on sky area and number counts, of the survey and of its band samples."""

from collections import defaultdict

from poissondet.common import files
from poissondet.products import paths
from poissondet.products.figures.labels import limit_label, unit_text
from poissondet.products.figures.style import as_image_source
from poissondet.products.figures.survey_curves import Sample, plot_number_counts, plot_sky_area
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.report.section import Results, Section


def curves_section(results: Results) -> Section | None:
    # Samples in flux share their plots. One that has only rates needs its own axes.
    groups: dict[str, list[Sample]] = defaultdict(list)
    for band in (None, *results.bands):
        if sample := _sample(results.output, band):
            area = sample.sky_area
            groups[
                f"{area.meta['quantity'].capitalize()} ({unit_text(area['LIMIT'].unit)})"
            ].append(sample)
    if not groups:
        return None
    return Section(
        "curves", "Area and counts", {"pairs": list(map(_plots, groups, groups.values()))}
    )


def _sample(output: str, band: str | None) -> Sample | None:
    area_path, counts_path = (
        f"{output}/{paths.of_sample(path, band)}" for path in (paths.SKY_AREA, paths.NUMBER_COUNTS)
    )
    if not files.exists(area_path) or not len(sky_area := read_ecsv(area_path)):
        return None
    energies = sky_area.meta["band_kev"].replace("-", "–")
    name = (band or "all") + f", {energies} keV" * bool(energies)
    return Sample(name, sky_area, read_ecsv(counts_path))


def _plots(shared_label: str, samples: list[Sample]) -> dict[str, str | None]:
    label = limit_label(samples[0].sky_area) if len(samples) == 1 else shared_label
    has_counts = any(sample.has_counts for sample in samples)
    return {
        "area": as_image_source(plot_sky_area(samples, label)),
        "counts": as_image_source(plot_number_counts(samples, label)) if has_counts else None,
    }
