import re
import shlex

import pytest
import typer

from poissondet.cli.main import app
from poissondet.settings import Settings
from poissondet.settings.mock_settings import MockSettings

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_a_whole_summary_and_examples_that_parse(command, name):
    summary = COMMANDS[name].help.split("\n")[0]
    assert summary.endswith(".") and summary in " ".join(command("--help").out.split())
    page = command(name, "--help").out
    assert not re.search(r"<\w+>|\{\w+\}|\b(TEXT|INTEGER|FLOAT|VALUE)\b|\[(default|required)", page)
    examples = page.split("\nExamples:\n")[1].strip().split("\n")
    assert examples[0].startswith(f"poissondet {name}")
    for _, used, *arguments in map(shlex.split, examples):
        COMMANDS[used].make_context(used, arguments)


@pytest.mark.parametrize(("name", "settings"), [("run", Settings), ("simulate", MockSettings)])
def test_the_stated_defaults_are_the_true_ones(name, settings):
    defaults = settings().model_dump()
    for option in COMMANDS[name].params:
        value = defaults.get(option.name)
        if isinstance(value, bool | int | float | str):
            stated = option.help.split("Default: ")[1].removesuffix(".")
            if isinstance(value, bool):
                assert stated == ("on" if value else "off")
            else:
                assert type(value)(stated) == value
