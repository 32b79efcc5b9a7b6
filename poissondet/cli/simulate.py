"""`poissondet simulate`."""

import re
import shlex
from typing import Annotated

from poissondet.cli.options import option
from poissondet.cli.progress_bar import progress_bar
from poissondet.common import files
from poissondet.errors import InputError


def simulate(
    output: Annotated[
        str, option("A new folder, or an earlier mock.", "--output", "-o", metavar="DIR")
    ],
    seed: Annotated[
        int | None, option("The same seed gives the same survey.", metavar="N", default="0")
    ] = None,
    layout: Annotated[
        str | None,
        option(
            "manifest writes FITS files and a table of them. xmm writes a download of XMM-Newton "
            "pipeline products, by default with 3 cameras, 5 bands and a background of 0.05.",
            metavar="manifest|xmm",
            default="manifest",
        ),
    ] = None,
    fields: Annotated[
        int | None, option("Number of fields, laid out in a square.", metavar="N", default="4")
    ] = None,
    ra: Annotated[
        float | None, option("Middle of the survey, in degrees.", metavar="DEG", default="150")
    ] = None,
    dec: Annotated[
        float | None, option("Middle of the survey, in degrees.", metavar="DEG", default="2")
    ] = None,
    spacing: Annotated[
        float | None,
        option(
            "Field widths between fields; 0 revisits one spot.", metavar="WIDTHS", default="0.7"
        ),
    ] = None,
    dither_arcsec: Annotated[
        float | None, option("Scatter of the pointings.", metavar="X", default="15")
    ] = None,
    roll: Annotated[bool, option("Turn each field by a random angle.", default="on")] = True,
    size_px: Annotated[int | None, option("Side of a field.", metavar="N", default="256")] = None,
    pixel_arcsec: Annotated[
        float | None, option("Side of a pixel.", metavar="X", default="4")
    ] = None,
    exposure_s: Annotated[
        float | None, option("Exposure on axis.", metavar="X", default="20000")
    ] = None,
    background: Annotated[
        float | None,
        option("Counts per pixel on axis, in each image.", metavar="COUNTS", default="0.2"),
    ] = None,
    background_maps: Annotated[
        bool, option("Write the true backgrounds too.", default="off")
    ] = False,
    blemish: Annotated[
        list[str] | None,
        option(
            "Add streak, arcs, hot_pixels, noisy_chip, remnant or outside_source to each field; "
            "may be repeated.",
            metavar="KIND",
        ),
    ] = None,
    blemish_strength: Annotated[
        float | None, option("A factor on the blemishes' brightness.", metavar="X", default="1")
    ] = None,
    vignetting: Annotated[
        float | None,
        option(
            "The share of the exposure that is lost at an edge.", metavar="SHARE", default="0.5"
        ),
    ] = None,
    gaps: Annotated[bool, option("Cross each camera with chip gaps.", default="on")] = True,
    band: Annotated[
        list[str] | None,
        option("A band in keV; may be repeated.", default="0.5-2", metavar="LOW-HIGH"),
    ] = None,
    cameras: Annotated[
        int | None, option("Cameras that observe each field.", metavar="N", default="1")
    ] = None,
    psf: Annotated[
        str | None,
        option(
            "king:CORE_ARCSEC,SLOPE or gauss:SIGMA_ARCSEC.",
            "--psf",
            metavar="PSF",
            default="king:5.5,1.5",
        ),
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
        float | None,
        option("Sources above the least flux; 0 gives blank fields.", metavar="N", default="700"),
    ] = None,
    min_flux: Annotated[
        float | None, option("Least flux, in erg/cm²/s.", metavar="FLUX", default="1e-15")
    ] = None,
    max_flux: Annotated[
        float | None, option("Greatest flux.", metavar="FLUX", default="1e-12")
    ] = None,
    slope: Annotated[
        float | None,
        option("The number brighter than S falls as S^-slope.", metavar="X", default="0.9"),
    ] = None,
    extended_share: Annotated[
        float | None, option("Share of extended sources.", metavar="X", default="0")
    ] = None,
    variable_share: Annotated[
        float | None, option("Share of variable sources.", metavar="X", default="0")
    ] = None,
) -> None:
    """Write a mock survey, with a table of its true sources.

    Examples:
        poissondet simulate -o mock
        poissondet simulate -o mock --fields 9 --cameras 2 --band 0.5-2 --band 2-7
        poissondet simulate -o download --layout xmm --fields 1 --blemish streak
    """
    options = {name: value for name, value in locals().items() if value is not None}

    from poissondet.products.mock_survey import write_mock_survey

    options["blemishes"] = [
        kind.strip().lower().replace("-", "_") for kind in options.pop("blemish", ())
    ]
    if band:
        options["bands_kev"] = [_band_kev(text) for text in options.pop("band")]
    with files.writing(output), progress_bar("Simulating") as progress:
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
