"""`poissondet limits`."""

from typing import Annotated

import typer


def limits(
    folder: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")],
    positions: Annotated[
        str,
        typer.Argument(
            metavar="POSITIONS", help="A table with RA and DEC, in degrees or sexagesimal."
        ),
    ],
    output: Annotated[
        str,
        typer.Option("--output", "-o", metavar="FILE", help="Ends in .fits, .ecsv or .csv."),
    ],
    confidence: Annotated[float, typer.Option(help="Of the upper limits.")] = 0.9,
    workers: Annotated[int | None, typer.Option(help="Worker processes to start.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Address or scheduler file of a running Dask cluster.")
    ] = None,
    config: Annotated[
        str | None, typer.Option(metavar="RECIPE", help="Take the cluster settings from a recipe.")
    ] = None,
) -> None:
    """Give detection limits, forced rates and upper limits at listed positions."""
    from poissondet.inputs.planning.recipe import resolve
    from poissondet.pipeline.upper_limits_run import write_limits

    _, settings = resolve([folder], config, {"workers": workers, "scheduler": scheduler})
    table = write_limits(folder, positions, output, confidence, settings)
    n_positions, n_uncovered = table["ROW"].max(), sum(~table["COVERED"])
    print(
        f"Wrote {output}. Positions: {n_positions:,}. Covered by no field: {n_uncovered:,}. "
        f"Rows: {len(table):,}."
    )
