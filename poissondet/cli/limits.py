"""`poissondet limits`."""

from typing import Annotated

import typer

from poissondet.cli.options import ClusterRecipe, OutputFolder, Scheduler, Workers, option
from poissondet.errors import InputError


def limits(
    folder: OutputFolder,
    positions: Annotated[
        str | None,
        typer.Argument(
            metavar="[POSITIONS]",
            help="A table with RA and DEC, or a DS9 region file. - reads standard input.",
        ),
    ] = None,
    at: Annotated[
        list[str] | None,
        option(
            "A position in ICRS, in degrees or sexagesimal, in place of a table. May be repeated.",
            metavar='"RA DEC"',
        ),
    ] = None,
    output: Annotated[
        str | None,
        option(
            "Write the table to a .fits, .ecsv or .csv file.",
            "--output",
            "-o",
            metavar="FILE",
            default="only print the results",
        ),
    ] = None,
    confidence: Annotated[
        float, option("The confidence of the upper limits.", metavar="P", default=0.9)
    ] = 0.9,
    workers: Workers = None,
    scheduler: Scheduler = None,
    config: ClusterRecipe = None,
) -> None:
    """Give upper limits, forced rates and detection limits at positions.

    Each field that covers a position gives its own result. The run's input files are not needed.

    Examples:
        poissondet limits out --at "150.03 2.0"
        poissondet limits out --at "10:00:07.2 +02:00:00" --confidence 0.997
        poissondet limits out targets.csv -o limits.fits
    """
    if at and positions is not None:
        raise InputError(
            f"Give either --at or a table of positions, but {positions!r} was given too. "
            'RA and Dec belong in one pair of quotes, as in --at "150.1 2.2".'
        )
    if not at and positions is None:
        raise InputError('There is no position. Name a table of them, or give --at "RA DEC".')

    from poissondet.inputs.planning.recipe import resolve
    from poissondet.inputs.tables.position_lists import typed_positions
    from poissondet.pipeline.upper_limits_run import write_limits
    from poissondet.products.limits_table import limits_text

    _, settings = resolve([folder], config, {"workers": workers, "scheduler": scheduler})
    wanted = typed_positions(at) if at else str(positions)
    table = write_limits(folder, wanted, output, confidence, settings)
    if at or output is None:
        print(limits_text(table))
    if output is not None:
        n_positions, n_uncovered = table["ROW"].max(), sum(~table["COVERED"])
        print(
            f"Wrote {output}. Positions: {n_positions:,}. Covered by no field: {n_uncovered:,}. "
            f"Rows: {len(table):,}."
        )
