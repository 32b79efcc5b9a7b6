"""`poissondet simulate`."""

import re
import shlex
from typing import Annotated

from poissondet.cli.options import option
from poissondet.cli.progress_bar import progress_bar
from poissondet.errors import InputError


def simulate(
    output: Annotated[
        str, option("A new folder, or an earlier mock.", "--output", "-o", metavar="DIR")
    ],
    seed: Annotated[int | None, option("The same seed gives the same survey (0).")] = None,
    fields: Annotated[int | None, option("Number of fields, laid out in a square (4).")] = None,
    ra: Annotated[float | None, option("Middle of the survey, in degrees (150).")] = None,
    dec: Annotated[float | None, option("Middle of the survey, in degrees (2).")] = None,
    spacing: Annotated[
        float | None, option("Field widths between fields; 0 revisits one spot (0.7).")
    ] = None,
    dither_arcsec: Annotated[float | None, option("Scatter of the pointings (15).")] = None,
    roll: Annotated[bool, option("Turn each field by a random angle (on).")] = True,
    size_px: Annotated[int | None, option("Side of a field (256).")] = None,
    pixel_arcsec: Annotated[float | None, option("Side of a pixel (4).")] = None,
    exposure_s: Annotated[float | None, option("Exposure on axis (20000).")] = None,
    background: Annotated[
        float | None, option("Counts per pixel on axis, in each image (0.2).")
    ] = None,
    background_maps: Annotated[bool, option("Write the true backgrounds too (off).")] = False,
    vignetting: Annotated[float | None, option("Exposure lost at an edge (0.5).")] = None,
    gaps: Annotated[bool, option("Cross each camera with chip gaps (on).")] = True,
    band: Annotated[
        list[str] | None, option("A band in keV; may be repeated (0.5-2).", metavar="LOW-HIGH")
    ] = None,
    cameras: Annotated[int | None, option("Cameras that observe each field (1).")] = None,
    psf: Annotated[
        str | None, option("king:CORE_ARCSEC,SLOPE or gauss:SIGMA_ARCSEC (king:5.5,1.5).")
    ] = None,
    sources: Annotated[
        str | None,
        option(
            "A table to use in place of random sources: RA, DEC, FLUX or RATE, and optionally "
            "EXT (arcsec) and VARIABILITY (dex).",
            metavar="FILE",
        ),
    ] = None,
    density_per_deg2: Annotated[
        float | None, option("Sources above the least flux; 0 gives blank fields (700).")
    ] = None,
    min_flux: Annotated[float | None, option("Least flux, in erg/cm²/s (1e-15).")] = None,
    max_flux: Annotated[float | None, option("Greatest flux (1e-12).")] = None,
    slope: Annotated[float | None, option("N(>S) falls as S^-slope (0.9).")] = None,
    extended_share: Annotated[float | None, option("Share of extended sources (0).")] = None,
    variable_share: Annotated[float | None, option("Share of variable sources (0).")] = None,
) -> None:
    """Write a mock survey: FITS files, manifest.csv and truth.fits."""
    options = {name: value for name, value in locals().items() if value is not None}

    from poissondet.products.mock_survey import write_mock_survey

    if band:
        options["bands_kev"] = [_band_kev(text) for text in options.pop("band")]
    with progress_bar("Simulating") as progress:
        survey = write_mock_survey(options.pop("output"), progress=progress, **options)
    print(f"Wrote {output}. Fields: {len(survey.fields)}. Sources: {len(survey.truth)}.")
    print(f"Next: poissondet run {shlex.quote(str(survey.manifest))} -o OUT")


def _band_kev(text: str) -> tuple[float, float]:
    from poissondet.inputs.tables.text import number, plain

    try:
        low, high = map(number, re.split("[-–:]", plain(text).lower().removesuffix("kev")))
    except ValueError:
        raise InputError(f"--band {text} is not a band. Write it in keV, like 0.5-2.") from None
    return low, high
