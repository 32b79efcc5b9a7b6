"""The layout of `--help`: whole summaries, no names of types, and examples as they are written.

A command's docstring is its help. Its first line is the summary, and it ends with a paragraph
`Examples:`. click's classes are left unnamed here, because typer has moved them between versions.
"""

import inspect
from typing import Any

from typer.core import TyperCommand, TyperGroup

EXAMPLES = "Examples:"
_WIDEST_NAME = 26
"""Longer names of options get a line of their own, to leave room for the text beside the rest."""


def _placeholder(parameter: Any) -> str:
    return str(parameter.metavar or "VALUE")


def _row(parameter: Any) -> tuple[str, str]:
    text = parameter.help or ""
    if parameter.param_type_name == "argument":
        return _placeholder(parameter).strip("[]"), text
    names = " / ".join(
        filter(None, map(", ".join, (_short_first(parameter), parameter.secondary_opts)))
    )
    if not parameter.is_flag:
        names += f" {_placeholder(parameter)}"
    return names, f"{text} Required." if parameter.required else text


def _short_first(option: Any) -> list[str]:
    return sorted(option.opts, key=len)


class Command(TyperCommand):
    """One command's page."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [_placeholder(p) for p in self.params if p.param_type_name == "argument"]
        required = [
            f"{_short_first(p)[0]} {_placeholder(p)}"
            for p in self.params
            if p.param_type_name == "option" and p.required
        ]
        return [*arguments, *required, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        description, _, examples = inspect.cleandoc(self.help or "").partition(EXAMPLES)
        self.format_usage(ctx, formatter)
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(description.strip())
        for title, kind in (("Arguments", "argument"), ("Options", "option")):
            if rows := [_row(p) for p in self.get_params(ctx) if p.param_type_name == kind]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=_WIDEST_NAME)
        if examples:
            with formatter.section(EXAMPLES.rstrip(":")):
                for line in inspect.cleandoc(examples).split("\n"):
                    formatter.write(f"  {line}\n")


class Group(TyperGroup):
    """The first page, which lists the commands."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(
                [(name, (each.help or "").split("\n")[0]) for name, each in self.commands.items()]
            )
