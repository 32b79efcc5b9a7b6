"""`poissondet inject`."""

from typing import Annotated

import typer

from poissondet.cli.options import option


def inject(
    output: Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")],
    sources: Annotated[
        int,
        option("Sources at each faint level; all work scales with it. 600 by default."),
    ] = 600,
    seed: Annotated[int, option("The same seed gives the same table. 0 by default.")] = 0,
    workers: Annotated[int | None, option("Worker processes to start.")] = None,
    scheduler: Annotated[
        str | None, option("Address or scheduler file of a running Dask cluster.")
    ] = None,
    config: Annotated[
        str | None, option("Take the cluster settings from a recipe.", metavar="RECIPE")
    ] = None,
) -> None:
    """Measure a survey's completeness, flux bias and false sources by simulation."""
    from poissondet.inputs.planning.recipe import resolve
    from poissondet.pipeline.injection_run import inject_survey
    from poissondet.products import injection_table, paths

    _, settings = resolve([output], config, {"workers": workers, "scheduler": scheduler})
    table = inject_survey(output, sources, seed, settings)
    lines = [injection_table.HEADINGS, *injection_table.cells(table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("   ".join(map(str.rjust, line, widths)).rstrip())
    print(injection_table.false_sentence(table))
    print(injection_table.method_sentence(table))
    print(f"Wrote {paths.INJECTION}, and a section of {paths.REPORT}, in {output}.")
