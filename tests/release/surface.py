"""Lists the public surface, a line per name.

python -m tests.release.surface > tests/release/surface.txt
"""

import dataclasses
import inspect

import typer

import poissondet
from poissondet.api.field_maps import FieldMaps
from poissondet.cli.main import app
from poissondet.columns import field_columns, survey_columns
from poissondet.columns.column import Column
from poissondet.columns.flags import Flag
from poissondet.pipeline.batch import RunResult
from poissondet.science.maps.cash_map import CashMap
from poissondet.settings import Settings


def parameters(name, function):
    for number, each in enumerate(inspect.signature(function).parameters.values()):
        place = number if each.kind == each.POSITIONAL_OR_KEYWORD else "keyword"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"python {name} {place} {each.name}{default}"


def lines():
    for name in poissondet.__all__:
        yield f"python {name}"
        if inspect.isfunction(value := getattr(poissondet, name)):
            yield from parameters(name, value)
    yield from parameters("Survey", poissondet.Survey)
    for kind in (poissondet.Survey, FieldMaps):
        for name, value in inspect.getmembers(kind):
            if not name.startswith("_"):
                yield f"python {kind.__name__}.{name}"
                if inspect.isfunction(value):
                    yield from parameters(f"{kind.__name__}.{name}", value)
    yield from (f"result cash_map {number} {name}" for number, name in enumerate(CashMap._fields))
    yield from (f"result run {field.name}" for field in dataclasses.fields(RunResult))
    for name, command in typer.main.get_command(app).commands.items():
        yield from (
            f"command {name} {option}"
            for each in command.params
            for option in each.opts + each.secondary_opts
        )
    yield from (
        f"setting {name} = {value!r}" for name, value in Settings().model_dump(mode="json").items()
    )
    yield from (f"flag {flag.name} = {flag.value}" for flag in Flag)
    for place, module in (("fitted", field_columns), ("survey", survey_columns)):
        for table, columns in vars(module).items():
            if (
                isinstance(columns, tuple)
                and columns
                and isinstance(columns[0], Column)
                and table[0] != "_"
            ):
                yield from (f"column {place}.{table} {column.name}" for column in columns)


if __name__ == "__main__":
    print("\n".join(sorted(lines())))
