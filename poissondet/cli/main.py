"""The `poissondet` command and its exit statuses."""

import sys

import typer

from poissondet.cli.simulate import simulate
from poissondet.errors import InputError

app = typer.Typer(
    help="Source catalogues and sensitivity maps from photon-count images.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command()(simulate)


@app.callback()
def options() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="poissondet")
    except InputError as error:
        print(f"poissondet: {error}", file=sys.stderr)
        sys.exit(2)
