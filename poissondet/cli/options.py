"""The one way in which commands declare an option, and the options that several share."""

from typing import Annotated, Any

import typer


def option(text: str, *names: str, metavar: str | None = None, default: object = None) -> Any:
    """`default` is only for the help. The settings own the value, and the option's is None."""
    stated = text if default is None else f"{text} Default: {default}."
    return typer.Option(*names, help=stated, metavar=metavar, show_default=False)


OutputFolder = Annotated[str, typer.Argument(metavar="OUT", help="The output folder of a run.")]
Workers = Annotated[
    int | None, option("The most worker processes to start.", metavar="N", default="one per core")
]
Scheduler = Annotated[
    str | None,
    option(
        "Use a running Dask cluster, by its address or scheduler file. `slurm` starts one.",
        metavar="ADDRESS",
    ),
]
ClusterRecipe = Annotated[
    str | None, option("Take the cluster settings from a recipe.", metavar="RECIPE")
]

Psf = Annotated[
    str | None,
    option(
        "king:CORE_ARCSEC,SLOPE, gauss:SIGMA_ARCSEC, an instrument's name or a FITS file.",
        "--psf",
        metavar="PSF",
        default="that of the instrument in the header",
    ),
]
Recipe = Annotated[
    str | None, option("A TOML file of settings. Options override it.", metavar="RECIPE")
]
Bands = Annotated[
    list[str] | None,
    option(
        "Energy bands in keV, such as 0.5-2,2-10. Events are binned into them, a folder's images "
        "are chosen by them, and a single image is labelled with them.",
        "--bands",
        metavar="LOW-HIGH,...",
        default="the files' own, or the mission's usual bands",
    ),
]
Ecfs = Annotated[
    list[str] | None,
    option(
        "Rate over flux in counts cm²/erg, such as 6.9e11. Give one value for all images, or one "
        "for each band.",
        "--ecf",
        metavar="ECF,...",
        default="from the instrument's tables",
    ),
]
BinArcsec = Annotated[
    float | None,
    option(
        "The pixel size for an event list that has no exposure map.",
        "--bin",
        metavar="ARCSEC",
        default="the mission's usual one",
    ),
]


def joined(values: list[str] | None) -> str | None:
    """An option that was repeated, as the one text that a recipe would hold."""
    return ", ".join(values) if values else None
