"""`poissondet export`."""

from typing import Annotated

import typer

from poissondet.cli.options import OutputFolder, option


def export(
    folder: OutputFolder,
    field: Annotated[
        str, typer.Argument(metavar="FIELD", help="The name of a field or stack in fields.ecsv.")
    ],
    output: Annotated[str, option("The folder to write into.", "--output", "-o", metavar="DIR")],
) -> None:
    """Write a field's images, model and residual for DS9.

    The files are counts.fits, exposure.fits, background.fits, model.fits, residual.fits, cash.fits
    and detections.reg. The first HDU of each is the sum over images, and the images follow.

    Examples:
        poissondet export out 0201903501 -o maps
    """
    import shlex

    from poissondet.api.export import export_field
    from poissondet.products.field_export import FILE_NAMES, REGIONS

    export_field(folder, field, output)
    residual, regions = (
        shlex.quote(f"{output.rstrip('/')}/{n}") for n in ("residual.fits", REGIONS)
    )
    print(f"Wrote {', '.join(FILE_NAMES)} in {output}.")
    print(f"To look at the residual: ds9 {residual} -smooth yes -regions {regions}")
