"""`poissondet run`."""

from typing import TYPE_CHECKING, Annotated

import typer

from poissondet.cli.options import option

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
        str | None, option("Exposure map of a single image.", metavar="FILE")
    ] = None,
    background: Annotated[
        str | None, option("Its background, in counts per pixel (estimated).", metavar="FILE")
    ] = None,
    mask: Annotated[
        str | None,
        option("Image that is non-zero on usable pixels, or DS9 regions.", metavar="FILE"),
    ] = None,
    psf: Annotated[
        str | None,
        option(
            "king:CORE_ARCSEC,SLOPE, gauss:SIGMA_ARCSEC, an instrument or a FITS file "
            "(from the header).",
            "--psf",
            metavar="PSF",
        ),
    ] = None,
    config: Annotated[
        str | None, option("A recipe in TOML. Options override it.", metavar="RECIPE")
    ] = None,
    min_likelihood: Annotated[
        float | None, option("The least DET_ML of a detection (6).", metavar="L")
    ] = None,
    false_per_field: Annotated[
        float | None, option("Or choose it to give so many false detections.", metavar="N")
    ] = None,
    spectrum: Annotated[
        str | None, option("An amplitude per image, or one in all (free).", metavar="free|fixed")
    ] = None,
    method: Annotated[
        str | None,
        option(
            "What proposes candidates: cash, box, eboxdetect, linear or boxcash (cash).",
            metavar="NAME",
        ),
    ] = None,
    stack: Annotated[
        bool | None, option("Fit overlapping observations jointly (off).", "--stack/--no-stack")
    ] = None,
    tile_size: Annotated[
        int | None, option("Side of a tile; changes no result (from memory).", metavar="PIXELS")
    ] = None,
    workers: Annotated[
        int | None, option("The most workers to start (one per core).", metavar="N")
    ] = None,
    scheduler: Annotated[
        str | None,
        option("Address or scheduler file of a Dask cluster, or `slurm`.", metavar="ADDRESS"),
    ] = None,
    performance_report: Annotated[
        str | None, option("Save Dask's performance report, as HTML.", metavar="FILE")
    ] = None,
) -> None:
    """Detect sources and map the sensitivity. Running it again resumes."""
    arguments = dict(locals())

    from poissondet.api import run as batch

    conclude(batch.run(**arguments))


def conclude(result: "RunResult") -> None:
    """Say where to look, and set the exit status."""
    from poissondet.common.wording import counted

    print(
        f"{counted(result.n_sources, 'source')} from {counted(result.n_detections, 'detection')} "
        f"in {counted(len(result.done), 'field')}."
    )
    print(f"Catalogue: {result.output}/catalog.fits")
    print(f"Report:    {result.output}/report.html")
    if result.failed:
        from poissondet.execution.monitor.console import printable

        name, cause = next(iter(result.failed.items()))
        count = counted(len(result.failed), "field")
        typer.echo(
            printable(
                f"poissondet: {count} failed; see {result.output}/fields.ecsv. {name}: {cause}"
            ),
            err=True,
        )
        raise typer.Exit(SOME_FIELDS_FAILED)
