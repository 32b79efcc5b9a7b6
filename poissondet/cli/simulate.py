"""`poissondet simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from poissondet.errors import InputError


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


def simulate(
    output: Annotated[Path, _option("A new folder, or an earlier mock.", "--output", "-o")],
    seed: Annotated[int | None, _option("The same seed gives the same survey (0).")] = None,
    fields: Annotated[int | None, _option("Number of fields, laid out in a square (4).")] = None,
    ra: Annotated[float | None, _option("Middle of the survey, in degrees (150).")] = None,
    dec: Annotated[float | None, _option("Middle of the survey, in degrees (2).")] = None,
    spacing: Annotated[
        float | None, _option("Field widths between fields; 0 revisits one spot (0.7).")
    ] = None,
    dither_arcsec: Annotated[float | None, _option("Scatter of the pointings (15).")] = None,
    roll: Annotated[bool, _option("Turn each field by a random angle (on).")] = True,
    size_px: Annotated[int | None, _option("Side of a field (256).")] = None,
    pixel_arcsec: Annotated[float | None, _option("Side of a pixel (4).")] = None,
    exposure_s: Annotated[float | None, _option("Exposure on axis (20000).")] = None,
    background: Annotated[
        float | None, _option("Counts per pixel on axis, in each image (0.2).")
    ] = None,
    background_maps: Annotated[bool, _option("Write the true backgrounds too (off).")] = False,
    vignetting: Annotated[float | None, _option("Exposure lost at an edge (0.5).")] = None,
    gaps: Annotated[bool, _option("Cross each camera with chip gaps (on).")] = True,
    band: Annotated[
        list[str] | None, _option("A band in keV; may be repeated (0.5-2).", metavar="LOW-HIGH")
    ] = None,
    cameras: Annotated[int | None, _option("Cameras that observe each field (1).")] = None,
    psf: Annotated[str | None, _option("As for `run` (king:5.5,1.5).")] = None,
    sources: Annotated[
        Path | None,
        _option(
            "A table to use in place of random sources: RA, DEC, FLUX or RATE, and optionally "
            "EXT (arcsec) and VARIABILITY (dex)."
        ),
    ] = None,
    density_per_deg2: Annotated[
        float | None, _option("Sources above the least flux; 0 gives blank fields (700).")
    ] = None,
    min_flux: Annotated[float | None, _option("Least flux, in erg/cm²/s (1e-15).")] = None,
    max_flux: Annotated[float | None, _option("Greatest flux (1e-12).")] = None,
    slope: Annotated[float | None, _option("N(>S) falls as S^-slope (0.9).")] = None,
    extended_share: Annotated[float | None, _option("Share of extended sources (0).")] = None,
    variable_share: Annotated[float | None, _option("Share of variable sources (0).")] = None,
) -> None:
    """Write a mock survey: FITS files, manifest.csv and truth.fits."""
    options = {name: value for name, value in locals().items() if value is not None}

    import shlex

    from rich.console import Console
    from rich.progress import Progress

    from poissondet.products.mock import write_mock_survey

    if band:
        options["bands_kev"] = [_band_kev(text) for text in options.pop("band")]
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=None)
        survey = write_mock_survey(
            options.pop("output"),
            progress=lambda done, total: bar.update(task, completed=done, total=total),
            **options,
        )
    print(f"Wrote {output}. Fields: {len(survey.fields)}. Sources: {len(survey.truth)}.")
    print(f"Next: poissondet run {shlex.quote(str(survey.manifest))} -o OUT")


def _band_kev(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace("–", "-").replace(":", "-").split("-"))
    except ValueError:
        raise InputError(f"--band {text} is not a band. Write it in keV, like 0.5-2.") from None
    return low, high
