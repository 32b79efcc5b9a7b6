"""`poissondet inject`."""

from typing import Annotated

from poissondet.cli.options import ClusterRecipe, OutputFolder, Scheduler, Workers, option


def inject(
    output: OutputFolder,
    sources: Annotated[
        int,
        option(
            "Sources at each faint level. All the work scales with it.", metavar="N", default=600
        ),
    ] = 600,
    seed: Annotated[int, option("The same seed gives the same table.", metavar="N", default=0)] = 0,
    ext_arcsec: Annotated[
        float,
        option(
            "Inject extended sources of this core radius.",
            "--ext",
            metavar="ARCSEC",
            default="points",
        ),
    ] = 0.0,
    workers: Workers = None,
    scheduler: Scheduler = None,
    config: ClusterRecipe = None,
) -> None:
    """Measure completeness, flux bias and false sources by simulation.

    Simulated sources are added to the survey's own images, and the results are set beside what its
    maps predict.

    Examples:
        poissondet inject out
        poissondet inject out --sources 60 --seed 1
        poissondet inject out --ext 30
    """
    from poissondet.inputs.planning.recipe import resolve
    from poissondet.pipeline.injection_run import inject_survey
    from poissondet.products import injection_table, paths

    _, settings = resolve([output], config, {"workers": workers, "scheduler": scheduler})
    table = inject_survey(output, sources, seed, settings, ext_arcsec=ext_arcsec)
    lines = [injection_table.headings(table), *injection_table.cells(table)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("   ".join(map(str.rjust, line, widths)).rstrip())
    print(injection_table.false_sentence(table))
    print(injection_table.method_sentence(table))
    print(f"Wrote {paths.INJECTION}, and a section of {paths.REPORT}, in {output}.")
