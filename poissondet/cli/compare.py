"""`poissondet compare`."""

from typing import Annotated

from poissondet.cli.options import Scheduler, Workers, option
from poissondet.cli.progress_bar import progress_bar
from poissondet.errors import InputError

MIN_DRAWS, MAX_DRAWS = 500, 1_000_000


def compare(
    output: Annotated[
        str, option("Folder for the tables and figures.", "--output", "-o", metavar="DIR")
    ],
    draws: Annotated[
        int,
        option(
            "Simulated patches per point. Four times as many halve the errors.",
            metavar="N",
            default=10000,
        ),
    ] = 10_000,
    seed: Annotated[
        int, option("The same seed gives the same numbers on any cluster.", metavar="N", default=0)
    ] = 0,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Repeat the comparison of methods in Stewart (2009).

    It writes a table and a figure for each of the paper's studies.

    Examples:
        poissondet compare -o comparison --draws 2000
    """
    if not MIN_DRAWS <= draws <= MAX_DRAWS:
        raise InputError(f"--draws is {draws}. Give a number from {MIN_DRAWS} to {MAX_DRAWS}.")
    if seed < 0:
        raise InputError(f"--seed is {seed}. Give 0 or more.")
    if workers is not None and (workers < 1 or scheduler):
        raise InputError(f"--workers is {workers}. Give 1 or more, and not with --scheduler.")

    from poissondet.pipeline.comparison_run import compare as run_comparison
    from poissondet.products.comparison_tables import STUDIES
    from poissondet.settings.cluster_settings import ClusterSettings

    settings = ClusterSettings(workers=workers, scheduler=scheduler)
    print("Simulating. The default takes about two minutes on two cores.", flush=True)
    with progress_bar("Comparing") as progress:
        run_comparison(output, settings, seed=seed, draws=draws, progress=progress)
    print(f"Wrote a table (.ecsv) and a figure (.png) of each study to {output}:")
    for name, study in STUDIES.items():
        print(f"  {name:<16}{study.title}")
