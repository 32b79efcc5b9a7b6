"""The batch job's way in. It imports little, so that the workers can start first."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.execution.cluster.connect import connect
from poissondet.inputs.planning.recipe import resolve

if TYPE_CHECKING:
    from distributed import Client

    from poissondet.pipeline.batch import RunResult

PathLike = str | os.PathLike[str]

WORKER_MODULES = (
    "poissondet.execution.stage_runner",
    "poissondet.stages.field.ingest",
    "poissondet.stages.field.search",
    "poissondet.stages.field.measure",
    "poissondet.stages.field.publish",
)


def run(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    client: "Client | None" = None,
    config: PathLike | None = None,
    **settings: Any,
) -> "RunResult":
    """Make a survey's catalogue and sensitivity maps. Calling it again resumes.

    Parameters
    ----------
    inputs
        One or many counts images, event lists, manifests, folders or recipes; paths or s3:// URLs.
    output
        The folder to write: new, empty, or that of an earlier run.
    client
        Your own Dask client. By default the run starts a local cluster, or uses `scheduler`.
    config
        A recipe.
    **settings
        Any recipe key, such as `min_likelihood=8` or `workers=4`. These override the recipe.

    Raises
    ------
    InputError
        For bad input or settings, also when that failed every field. A field that fails while
        others succeed raises nothing: it is in the result's `failed`.
    RunError
        When the cluster or the disk fails the run, which can then be resumed.
    """
    many = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not os.fspath(output).strip():
        raise InputError("The output has no name. Name a new or empty folder.")
    overrides = {
        key: os.fspath(value) if isinstance(value, os.PathLike) else value
        for key, value in settings.items()
    }
    recipe = None if config is None else os.fspath(config)
    paths, chosen = resolve([os.fspath(path) for path in many], recipe, overrides)
    if chosen.stack and chosen.keep == "results":
        raise InputError('Stacks are fitted to the stored images, so they need keep = "all".')
    with connect(chosen, client, preload=WORKER_MODULES) as ours:
        from poissondet.pipeline.batch import run_batch

        return run_batch(ours, paths, files.resolve(output), chosen)
