"""The `poissondet` command and its exit statuses."""

import atexit
import gc
import io
import signal
import sys
from typing import Annotated, NoReturn

import typer

from poissondet.cli.compare import compare
from poissondet.cli.demo import demo
from poissondet.cli.export import export
from poissondet.cli.inject import inject
from poissondet.cli.limits import limits
from poissondet.cli.run import run
from poissondet.cli.scan import scan
from poissondet.cli.simulate import simulate
from poissondet.cli.status import status
from poissondet.errors import InputError, RunError
from poissondet.version import __version__

BAD_INPUT = 2
INTERRUPTED = 130

app = typer.Typer(
    help="Source catalogues and sensitivity maps from photon-count images.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(run)
app.command()(demo)
app.command()(scan)
app.command()(simulate)
app.command()(status)
app.command()(limits)
app.command()(export)
app.command()(inject)
app.command()(compare)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"poissondet {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    pass


def _leave(status: int, message: object) -> NoReturn:
    print(f"poissondet: {message}", file=sys.stderr)
    sys.exit(status)


def main() -> None:
    # Slurm and Kubernetes stop a job this way; it should clean up as after Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports make many lasting objects, which are not worth a search for garbage, now or at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may hold letters that the locale lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="poissondet")
    except InputError as error:
        _leave(BAD_INPUT, error)
    except RunError as error:
        _leave(1, error)
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            resumes = " Finished fields are kept: the same command resumes." * ("run" in sys.argv)
            _leave(INTERRUPTED, f"Interrupted.{resumes}")
        raise
