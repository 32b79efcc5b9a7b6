"""`poissondet status`."""

from typing import Annotated

import typer

from poissondet.cli.options import OutputFolder, option
from poissondet.common.wording import printable

DAMAGED = 1
MAX_LINES = 50
MAX_NAMES = 10


def status(
    output: OutputFolder,
    verify: Annotated[
        bool, option("Read and check all stored data. The next run repairs any damage.", "--verify")
    ] = False,
) -> None:
    """Show a run's progress and failures, and check its stored data.

    Examples:
        poissondet status out
        poissondet status out --verify
    """
    from poissondet.common import files
    from poissondet.store.lock import living_holder
    from poissondet.store.output_folder import check_format, read_finished
    from poissondet.store.run_status import read_status
    from poissondet.store.verify import find_damage

    path = files.resolve(output)
    check_format(path)
    holder, finished, progress = living_holder(path), read_finished(path), read_status(path)
    if holder:
        print(f"Running, as process {holder.pid} on {holder.host}.")
        if progress and progress.dashboard:
            print(f"Dashboard: {progress.dashboard}")
    else:
        print(
            "Finished." if finished else "Stopped before its end. Run its command again to resume."
        )
    if progress:
        print(f"{progress.sentence(with_pace=holder is not None)}.")
    outcomes = finished.outcomes if finished else progress.latest_failures if progress else ()
    if names := [one.name for one in outcomes if one.status == "done"]:
        more = f" and {len(names) - MAX_NAMES:,} more in fields.ecsv" * (len(names) > MAX_NAMES)
        print(printable(f"Fields: {', '.join(sorted(names)[:MAX_NAMES])}{more}."))
    _list([f"{one.name} failed: {one.message}" for one in outcomes if one.status == "failed"])
    if verify:
        damage = find_damage(path)
        _list([f"Damaged: {line}." for line in damage])
        print("Repeat the command of the run to repair it." if damage else "No damage found.")
        if damage:
            raise typer.Exit(DAMAGED)


def _list(lines: list[str]) -> None:
    for line in lines[:MAX_LINES]:
        print(printable(line))
    if len(lines) > MAX_LINES:
        print(f"And {len(lines) - MAX_LINES:,} more.")
