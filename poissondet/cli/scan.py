"""`poissondet scan`: show how files are paired, and compute nothing."""

from typing import Annotated

import typer

from poissondet.cli.options import Bands, Ecfs, Psf, Recipe, joined, option
from poissondet.errors import InputError


def scan(
    inputs: Annotated[
        list[str],
        typer.Argument(
            metavar="INPUT...", help="Folders, images, event lists, manifests or a recipe."
        ),
    ],
    output: Annotated[
        str | None,
        option("Write a manifest to edit and run.", "--output", "-o", metavar="MANIFEST.csv"),
    ] = None,
    psf: Psf = None,
    bands_kev: Bands = None,
    ecf: Ecfs = None,
    config: Recipe = None,
) -> None:
    """Show how files would be paired and what would be assumed.

    It fits nothing.

    Examples:
        poissondet scan downloads/
        poissondet scan downloads/ --bands 0.5-2 -o manifest.csv
    """
    from poissondet.common import files, locations
    from poissondet.inputs.planning.manifest import manifest_text
    from poissondet.inputs.planning.plan import check_runnable, draft_plan
    from poissondet.inputs.planning.recipe import resolve
    from poissondet.inputs.planning.scan_report import describe_plan

    options = {"psf": psf, "bands_kev": joined(bands_kev), "ecf": joined(ecf)}
    paths, settings = resolve(inputs, config, options)
    target = locations.absolute(output) if output else None
    if target and not target.lower().endswith(".csv"):
        raise InputError(f"A manifest is written as CSV. Give {output} the ending .csv.")
    plan = draft_plan(paths, settings)
    for line in describe_plan(plan, settings):
        print(line)
    if target and plan.fields:
        text = manifest_text(plan.fields, locations.parent(target)).encode()
        with files.writing(str(output)):
            if files.exists(target) and files.read_bytes(target) != text:
                raise InputError(f"{output} exists and may hold your edits. Remove or rename it.")
            files.write_bytes(target, text)
        print(f"Wrote {output}")
    check_runnable(plan, paths)
    if doubtful := [field.name for field in plan.fields if field.problem]:
        raise InputError(
            f"The files of {', '.join(doubtful[:5])} are ambiguous. Choose in a manifest."
        )
