"""`poissondet demo`."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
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
    from poissondet.science.chain.compile_kernels import compile_kernels, kernels_are_compiled
    from poissondet.store import lock, output_folder

    path = files.resolve(output)
    if is_url(path):
        raise InputError(f"The demo cannot write to {path}. Name a local folder.")
    output_folder.check_output(path)
    if files.exists(f"{path}/store.zarr") and not files.exists(f"{path}/{SIMULATED}"):
        raise InputError(f"{path} holds a survey of yours. Name a new folder for the demo.")
    with lock.locked(path), _working("Simulating a survey"):
        survey = write_mock_survey(
            f"{path}/{SIMULATED}",
            bands_kev=[(0.5, 2.0), (2.0, 8.0)],
            depths=(1.0, 2.0, 0.5, 1.0),
            extended_share=0.02,
        )
    print(f"Simulated {len(survey.fields)} overlapping fields in {path}/{SIMULATED}.", flush=True)
    if not kernels_are_compiled():
        with _working("Compiling the kernels, which is done once for each kind of machine"):
            compile_kernels()
    conclude(run(survey.manifest, path))


@contextmanager
def _working(task: str) -> Iterator[None]:
    """Name a task on standard error, and add a dot for each second that it lasts."""
    say, done = partial(print, end="", file=sys.stderr, flush=True), threading.Event()

    def add_dots() -> None:
        while not done.wait(1):
            say(".")

    say(f"{task}.")
    ticker = threading.Thread(target=add_dots, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
        say("\n")
