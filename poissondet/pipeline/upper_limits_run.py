"""Limits at listed positions: in this process for a few fields, on a cluster for many."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from poissondet.common import files
from poissondet.common.locations import is_url, split_extension
from poissondet.errors import InputError
from poissondet.execution.worker_setup import RELEASE, check_node
from poissondet.inputs.tables.position_lists import read_positions
from poissondet.products import paths
from poissondet.products.formats.ecsv import read_ecsv
from poissondet.products.limits_table import ending_of, limits_table, write_limits_table
from poissondet.settings.cluster_settings import ClusterSettings
from poissondet.stages.followup.upper_limits import Answer, Request, answer, plan_requests
from poissondet.stages.survey.scratch_files import batches
from poissondet.store.output_folder import Folder, open_folder
from poissondet.store.verify import check_product

FIELD_COST = 200
"""Opening a field costs as much as this many positions."""
BATCH_COST = 5000
"""A task then takes a second or two."""
LOCAL_COST = 40_000
"""Up to here the work ends sooner than a cluster would start."""


def write_limits(
    folder: str,
    positions: str | Table,
    output: str | None,
    confidence: float,
    settings: ClusterSettings,
) -> Table:
    """Measure at positions, or at those that a file lists. Without `output`, write nothing."""
    survey = open_folder(folder)
    if output is not None:
        source = files.resolve(split_extension(positions)[0]) if isinstance(positions, str) else ""
        with files.writing(output):
            _check_target(files.resolve(output), source, survey.path)
    listed = read_positions(positions) if isinstance(positions, str) else positions
    table = measure_limits(survey, listed, confidence, settings)
    if output is not None:
        with files.writing(output):
            write_limits_table(files.resolve(output), table, survey.provenance)
    return table


def measure_limits(
    survey: Folder, positions: Table, confidence: float, settings: ClusterSettings | None = None
) -> Table:
    """A row for each position and covering field. Without `settings`, no cluster is started."""
    if not 0.5 <= confidence < 1:
        raise InputError(
            f"The confidence {confidence:g} is not from 0.5 to under 1. For 90% give 0.9."
        )
    check_product(survey, paths.FIELDS)
    fields = read_ecsv(f"{survey.path}/{paths.FIELDS}")
    requests = plan_requests(
        survey.path, fields, np.array(positions["RA"]), np.array(positions["DEC"])
    )
    answers = _answer(survey.path, requests, confidence, settings)
    units = set(fields["RATE_UNIT"].tolist()) - {None} or {""}
    unit, bands = units.pop() if len(units) == 1 else None, list(survey.settings.sample_bands or ())
    return limits_table(positions, answers, unit, confidence, bands)


def _check_target(target: str, positions: str, folder: str) -> None:
    ending_of(target)
    if target == positions:
        raise InputError(f"{target} is the list of positions. Give -o another file.")
    paths.check_is_no_product(target, folder)
    if not is_url(target) and Path(target).is_dir():
        raise InputError(f"{target} is a folder. Give -o the name of a file.")


def _answer(
    output: str, requests: Sequence[Request], confidence: float, settings: ClusterSettings | None
) -> list[Answer]:
    costs = [FIELD_COST + request.rows.size for request in requests]
    if settings is None or (sum(costs) <= LOCAL_COST and not settings.scheduler):
        return answer(output, requests, confidence)

    from poissondet.execution.cluster.connect import connect
    from poissondet.execution.preflight import check_scheduler
    from poissondet.execution.task_graph import map_tasks

    parts = [requests[run.start : run.stop] for run in batches(costs, BATCH_COST)]
    with connect(settings, preload=["poissondet.stages.followup.upper_limits"]) as client:
        check_scheduler(client)
        step = partial(_answer_on_worker, RELEASE, output, confidence)
        answers = map_tasks(client, "limits", step, parts)
    return [one for part in answers for one in part]


def _answer_on_worker(
    release: str, output: str, confidence: float, requests: Sequence[Request]
) -> list[Answer]:
    check_node(release, output)
    return answer(output, requests, confidence)
