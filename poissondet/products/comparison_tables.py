"""The tables and figures of the comparison of methods."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from astropy.table import Table
from matplotlib.figure import Figure

from poissondet.common.files import replacing
from poissondet.products.figures import comparison_figures as figures
from poissondet.science.comparison import studies
from poissondet.version import __version__


class Study(NamedTuple):
    title: str
    draw: Callable[[Figure, Table], None]


STUDIES = {
    "one_band": Study("Sensitivity in one band", figures.against_background),
    "five_bands": Study("Sensitivity in five bands", figures.against_background),
    "hard_spectrum": Study(
        "Sensitivity in five bands, to a source harder than assumed", figures.against_background
    ),
    "patch_size": Study("Sensitivity against patch size, one band", figures.against_patch_size),
    "amplitudes": Study("Fitted amplitudes of a faint source", figures.amplitudes),
    "map_null": Study("False alarms at the map stage", figures.map_null),
    "peak_null": Study("The Cash statistic on blank fields", figures.peak_null),
    "f_peaks": Study("False detections per pixel = f_peaks × exp(−DET_ML)", figures.f_peaks),
    "mean_statistic": Study("The ⟨U⟩ formula against simulation", figures.mean_statistic),
}

COLUMNS = {
    "METHOD": (None, "Detection method"),
    "BANDS": (None, "Number of energy bands"),
    "BACKGROUND": ("ct / pix", "Background, summed over bands"),
    "HALF_WIDTH": ("pix", "M, for a patch of 2M + 1 pixels a side"),
    "LIMIT": ("ct", "Source counts at which the mean U of the kept fits is THRESHOLD"),
    "HALF_LIMIT": ("ct", "Source counts that reach THRESHOLD half of the time"),
    "FORMULA_LIMIT": ("ct", "LIMIT by the method's formulae for P and mean U"),
    "MEAN_FORMULA_LIMIT": ("ct", "LIMIT by the formula for mean U, at the true THRESHOLD"),
    "THRESHOLD": (None, "The least U whose true chance on background alone is at most exp(-8)"),
    "FORMULA_THRESHOLD": (None, "THRESHOLD by the method's formula for P"),
    "LIKELIHOOD": (None, "Nominal -ln P"),
    "U": (None, "The statistic at this likelihood"),
    "RATIO": (None, "True over nominal chance of reaching U on background alone"),
    "AMPLITUDE": ("ct", "True source counts"),
    "FITTED_LOW": ("ct", "Lower edge of a bin of fitted amplitude, one count wide"),
    "FITTED_MEAN": ("ct", "Mean fitted amplitude within the bin"),
    "SHARE": (None, "Share of the fits that fall in the bin"),
    "MULTIPLE": (None, "AMPLITUDE over the formula's limit"),
    "FORMULA_U": (None, "Mean U by the formula"),
    "MEAN_U": (None, "Simulated mean U of the fits with positive amplitude"),
    "MEAN_U_ALL": (None, "Simulated mean U of all fits"),
    "KEPT": (None, "Share of the fits with positive amplitude"),
    "DET_ML": (None, "Likelihood with amplitude and position fitted"),
    "MAP": ("1 / pix", "Pixels that reach U with a positive amplitude"),
    "MAP_NOMINAL": ("1 / pix", "MAP by half the chi-square tail"),
    "MAP_PEAKS": ("1 / pix", "Those of MAP that no neighbour exceeds"),
    "FITTED": ("1 / pix", "Detections that reach U after the fit"),
    "F_PEAKS": ("1 / pix", "FITTED times exp(DET_ML)"),
    "F_PEAKS_GAUSSIAN": ("1 / pix", "F_PEAKS of a Gaussian random field"),
}


def write_comparison(
    folder: str, rows: Mapping[str, Sequence[studies.Row]], seed: int, draws: int
) -> None:
    """Write STUDY.ecsv and STUDY.png for every study."""
    tables = {name: Table(list(found)) for name, found in rows.items()}
    blank = tables["peak_null"]
    fractions = [name for name in blank.colnames if name.startswith("F_PEAKS")]
    tables["f_peaks"] = blank["BACKGROUND", "DET_ML", *fractions]
    blank.remove_columns(fractions)
    for name, study in STUDIES.items():
        table = tables[name]
        table.meta = {"title": study.title} | _model(seed, draws)
        _describe_columns(table)
        with replacing(f"{folder}/{name}.ecsv") as path:
            table.write(path)
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        figure.suptitle(study.title)
        study.draw(figure, table)
        with replacing(f"{folder}/{name}.png") as path:
            figure.savefig(path, dpi=100)


def _describe_columns(table: Table) -> None:
    for column in table.itercols():
        subject = column.name.removesuffix("_ERR")
        column.unit, text = COLUMNS[subject]
        column.description = text if subject == column.name else f"Standard error of {subject}"
        if column.dtype.kind == "f":
            column[:] = [float(f"{value:.6g}") for value in column]


def _model(seed: int, draws: int) -> dict[str, Any]:
    return {
        "poissondet": __version__,
        "seed": seed,
        "draws": draws,
        "psf": f"king:{studies.PSF.core_arcsec},{studies.PSF.slope}",
        "pixel_arcsec": studies.PIXEL_ARCSEC,
        "patch_half_width_px": studies.HALF_WIDTH_PX,
        "stand_in_band_shares": {
            "background": studies.BACKGROUND_SHARES.tolist(),
            "source": studies.SOURCE_SHARES.tolist(),
            "hard_source": studies.HARD_SOURCE_SHARES.tolist(),
        },
    }
