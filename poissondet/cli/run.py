"""`poissondet run`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from poissondet.cli.options import (
    Bands,
    BinArcsec,
    Ecfs,
    Psf,
    Recipe,
    Scheduler,
    Workers,
    joined,
    option,
)
from poissondet.common.wording import counted, printable

if TYPE_CHECKING:
    from poissondet.pipeline.batch import RunResult

SOME_FIELDS_FAILED = 3


def run(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...", help="Counts images, event lists, manifests, folders or a recipe."
        ),
    ],
    output: Annotated[
        str, option("A new folder, or that of a run to resume.", "--output", "-o", metavar="OUT")
    ],
    exposure: Annotated[
        str | None, option("The exposure map of a single image or event list.", metavar="FILE")
    ] = None,
    background: Annotated[
        str | None,
        option("Its background, in counts per pixel.", metavar="FILE", default="estimated"),
    ] = None,
    mask: Annotated[
        str | None,
        option("An image that is non-zero on usable pixels, or DS9 regions.", metavar="FILE"),
    ] = None,
    psf: Psf = None,
    refine_psf: Annotated[
        bool | None,
        option(
            "Fit the PSF to each field's own bright sources. Otherwise it is only checked.",
            "--refine-psf/--no-refine-psf",
            default="on for an instrument's built-in PSF",
        ),
    ] = None,
    bands_kev: Bands = None,
    ecf: Ecfs = None,
    bin_arcsec: BinArcsec = None,
    config: Recipe = None,
    min_likelihood: Annotated[
        float | None, option("The least DET_ML of a detection.", metavar="L", default=6)
    ] = None,
    false_per_field: Annotated[
        float | None,
        option(
            "Choose each field's threshold to give so many false detections. This replaces "
            "--min-likelihood.",
            metavar="N",
        ),
    ] = None,
    spectrum: Annotated[
        str | None,
        option(
            "Fit a rate in each image (free), or one for all with the assumed spectrum (fixed).",
            metavar="free|fixed",
            default="free",
        ),
    ] = None,
    method: Annotated[
        str | None,
        option(
            "What proposes candidates: cash, box, eboxdetect, linear or boxcash.",
            metavar="NAME",
            default="cash",
        ),
    ] = None,
    astrometry: Annotated[
        str | None,
        option("Tie each field to a table of reference positions.", metavar="CATALOG"),
    ] = None,
    stack: Annotated[
        bool | None,
        option("Fit overlapping observations jointly.", "--stack/--no-stack", default="off"),
    ] = None,
    tile_size: Annotated[
        int | None,
        option(
            "The side of the tiles that a large field is cut into. It changes no result.",
            metavar="PIXELS",
            default="what the memory allows",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    performance_report: Annotated[
        str | None, option("Save Dask's performance report, as HTML.", metavar="FILE")
    ] = None,
) -> None:
    """Detect sources and map the sensitivity.

    Run the same command again to resume, or with other options to redo only what they change.

    Examples:
        poissondet run downloads/ -o out
        poissondet run counts.fits --exposure exposure.fits --psf king:5.5,1.5 -o out
        poissondet run events.fits --bands 0.5-2,2-10 --ecf 6.9e11,1.3e11 --bin 4 -o out
        poissondet run manifest.csv --stack --false-per-field 0.1 -o out
    """
    arguments: dict[str, Any] = locals() | {"bands_kev": joined(bands_kev), "ecf": joined(ecf)}

    from poissondet.api import run as batch

    conclude(batch.run(**arguments))


def conclude(result: "RunResult") -> None:
    """Say where to look, and set the exit status."""
    print(
        f"{counted(result.n_sources, 'source')} from {counted(result.n_detections, 'detection')} "
        f"in {counted(len(result.done), 'field')}."
    )
    if result.n_sources:
        print(
            f"{counted(result.n_trusted, 'trusted source')} (QUALITY 0 or 1), "
            f"of which about {result.n_false:,.1f} are expected to be false."
        )
    print(f"Catalogue: {result.output}/catalog.fits")
    print(f"Report:    {result.output}/report.html")
    if result.failed:
        name, cause = next(iter(result.failed.items()))
        count = counted(len(result.failed), "field")
        typer.echo(
            printable(
                f"poissondet: {count} failed; see {result.output}/fields.ecsv. {name}: {cause}"
            ),
            err=True,
        )
        raise typer.Exit(SOME_FIELDS_FAILED)
