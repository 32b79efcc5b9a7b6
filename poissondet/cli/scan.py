"""`poissondet scan`: show how files are paired, and compute nothing."""

from typing import Annotated

import typer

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
        typer.Option(
            "--output", "-o", metavar="MANIFEST.csv", help="Write a manifest to edit and run."
        ),
    ] = None,
    psf: Annotated[str | None, typer.Option(help="As for run.")] = None,
    config: Annotated[str | None, typer.Option(metavar="RECIPE", help="As for run.")] = None,
) -> None:
    """Show how files were paired and what was assumed; compute nothing."""
    from poissondet.common import files, locations
    from poissondet.inputs.planning.manifest import manifest_text
    from poissondet.inputs.planning.plan import check_runnable, draft_plan
    from poissondet.inputs.planning.recipe import resolve
    from poissondet.inputs.planning.scan_report import describe_plan

    paths, settings = resolve(inputs, config, {"psf": psf})
    target = locations.absolute(output) if output else None
    if target and not target.lower().endswith(".csv"):
        raise InputError(f"A manifest is written as CSV. Give {output} the ending .csv.")
    plan = draft_plan(paths, settings)
    for line in describe_plan(plan, settings):
        print(line)
    if target and plan.fields:
        text = manifest_text(plan.fields, locations.parent(target)).encode()
        if files.exists(target):
            with files.open_file(target) as older:
                if older.read(len(text) + 1) != text:
                    raise InputError(
                        f"{output} exists and may hold your edits. Remove or rename it."
                    )
        with files.replacing(target) as local, open(local, "wb") as file:  # noqa: PTH123
            file.write(text)
        print(f"Wrote {output}")
    check_runnable(plan, paths)
    if doubtful := [field.name for field in plan.fields if field.problem]:
        raise InputError(
            f"The files of {', '.join(doubtful[:5])} are ambiguous. Choose in a manifest."
        )
