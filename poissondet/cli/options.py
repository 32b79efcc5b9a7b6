"""The one way in which commands declare an option."""

from typing import Any

import typer


def option(text: str, *names: str, metavar: str | None = None) -> Any:
    """The help text states the default, since the settings own it and the option's is None."""
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)
