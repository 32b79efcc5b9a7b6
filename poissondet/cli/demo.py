"""`poissondet demo`."""

from typing import Annotated

import typer

from poissondet.cli.run import conclude
from poissondet.common.locations import is_url
from poissondet.errors import InputError

SIMULATED = "simulated"


def demo(
    output: Annotated[
        str,
        typer.Argument(
            metavar="[OUT]",
            help="A new folder, or that of an earlier demo. Default: poissondet-demo.",
        ),
    ] = "poissondet-demo",
) -> None:
    """Simulate a small survey, run it, and say where to look.

    Examples:
        poissondet demo
    """
    from poissondet.api.run import run
    from poissondet.common import files
    from poissondet.products.mock_survey import write_mock_survey
    from poissondet.store import lock, output_folder

    path = files.resolve(output)
    if is_url(path):
        raise InputError(f"The demo cannot write to {path}. Name a local folder.")
    output_folder.check_output(path)
    if files.exists(f"{path}/store.zarr") and not files.exists(f"{path}/{SIMULATED}"):
        raise InputError(f"{path} holds a survey of yours. Name a new folder for the demo.")
    with lock.locked(path):
        survey = write_mock_survey(
            f"{path}/{SIMULATED}",
            bands_kev=[(0.5, 2.0), (2.0, 8.0)],
            depths=(1.0, 2.0, 0.5, 1.0),
            extended_share=0.02,
        )
    print(f"Simulated {len(survey.fields)} overlapping fields in {path}/{SIMULATED}.", flush=True)
    conclude(run(survey.manifest, path))
