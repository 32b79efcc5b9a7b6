"""The batch job from end to end: plan, fields, stacks, survey. Read `make_survey` first."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from distributed import Client, span

from poissondet.common import files, locations
from poissondet.common.spool import Spool
from poissondet.common.wording import GroupedMessages, counted
from poissondet.errors import InputError, RunError
from poissondet.execution.failures import disk_full_message, is_disk_full
from poissondet.execution.jobs import JobResult
from poissondet.execution.preflight import check_scheduler
from poissondet.inputs.formats.specs import FieldSpec
from poissondet.inputs.planning.plan import Plan, make_plan
from poissondet.inputs.tables.position_lists import read_positions
from poissondet.inputs.tables.text import STANDARD_INPUT
from poissondet.pipeline.field_job import field_job
from poissondet.pipeline.field_relations import find_repeats
from poissondet.pipeline.folder_run import FolderRun, folder_run
from poissondet.pipeline.monitor import dashboard
from poissondet.pipeline.monitor.console import Console
from poissondet.pipeline.survey_merge import SurveySummary, build_survey
from poissondet.products import paths
from poissondet.products.injection_table import keep_or_withdraw_injection
from poissondet.settings import Settings
from poissondet.store import output_folder
from poissondet.store.checkpoints import digest
from poissondet.store.lock import locked
from poissondet.store.output_folder import Finished
from poissondet.store.provenance import Provenance

SAMPLED_FIELDS = 8
"""Every worker must show that it sees a file of each of so many fields."""


@dataclass(frozen=True)
class RunResult:
    """What a run did. Its products are in the folder `output`."""

    output: str
    n_detections: int
    n_sources: int
    done: tuple[str, ...] = field(repr=False)
    """The names of the fields in the survey."""
    failed: dict[str, str]
    """Why each of the other fields failed, by its name."""
    n_trusted: int = 0
    """The sources with QUALITY 0 or 1."""
    n_false: float = 0.0
    """How many of those are expected to be false: their sum of 1 - P_REAL."""


def run_batch(client: Client, inputs: Sequence[str], output: str, settings: Settings) -> RunResult:
    """Bring an output folder up to date with its inputs and settings."""
    console = Console(enabled=settings.progress)
    output_folder.check_output(output)
    specs = _plan_fields(inputs, settings, console)
    check_scheduler(client)
    sample = specs[:: max(1, len(specs) // SAMPLED_FIELDS)]
    sampled_files = [path for spec in sample for path in spec.files()[:1]]
    try:
        with locked(output) as lock:
            if page := dashboard.add_page(client):
                console.say(f"Dashboard: {page}")
            with folder_run(client, lock, settings, sampled_files) as run:
                results, summary, finished = run.see_through(partial(make_survey, run, specs))
                lock.check()
                output_folder.finish_run(output, finished)
    except Exception as error:
        if is_disk_full(error) and not isinstance(error, RunError):
            raise RunError(disk_full_message(output)) from error
        if (
            isinstance(error, ValueError)
            and "checksum" in str(error)
            and not isinstance(error, InputError)
        ):
            raise RunError(
                f"Stored data in {output} are damaged. Run `poissondet status --verify` on it, "
                "then the same command again."
            ) from error
        raise
    _refuse_if_all_bad(results, f"see {output}/{paths.FIELDS}")
    console.say_briefly("Note", summary.notes, "report.html")
    outcomes = [result.outcome for result in results]
    return RunResult(
        output,
        summary.n_detections,
        summary.n_sources,
        done=tuple(one.name for one in outcomes if one.status == "done"),
        failed={one.name: one.message for one in outcomes if one.status == "failed"},
        n_trusted=summary.n_trusted,
        n_false=summary.n_false,
    )


def make_survey(
    run: FolderRun, specs: Sequence[FieldSpec]
) -> tuple[Sequence[JobResult], SurveySummary, Finished]:
    """A survey's whole method. Each step reuses what an earlier run has left.

    1. Each field is read, searched, measured and published on its own (`field_job`).
    2. Overlapping fields are searched for repeated photons (`field_relations`).
    3. With `stack`, fields that overlap are fitted jointly, and the stacks take their places.
    4. The fields are tied to the sky, and merged into the catalogue, the sensitivity map, the sky
       area and the number counts (`survey_merge`).
    """
    output, settings = run.output, run.settings
    output_folder.start_run(output, Provenance.of(settings))

    jobs = (field_job(spec, output, settings) for spec in specs)
    visits = run.run_jobs("fields", jobs, len(specs))
    if files.exists(f"{output}/{paths.CATALOG}"):  # The inputs' disk may only be unmounted.
        _refuse_if_all_bad(visits, "the earlier catalogue is left as it was")

    with span("poissondet", "repeats"):
        twins = find_repeats(run.client, output, visits)

    fields = _stack(run, visits, twins) if settings.stack else visits

    output_folder.withdraw_other_fields(output, {one.outcome.name for one in chain(visits, fields)})
    return fields, *_merge(run, fields)


def _plan_fields(inputs: Sequence[str], settings: Settings, console: Console) -> Spool[FieldSpec]:
    """A field of 15 images takes 14 kB of the plan, which is therefore not kept in memory."""
    plan = make_plan(inputs, settings)
    if settings.astrometry:
        _check_reference(settings.astrometry)
    _describe(plan, settings, console)
    return Spool(plan.fields)


def _check_reference(path: str) -> None:
    """Show a fault in the reference positions before the fields run. The merge reads them again."""
    if path == STANDARD_INPUT or Path(path).is_fifo():
        raise InputError("astrometry cannot be read from a pipe. Save the table as a file.")
    read_positions(path)


def _describe(plan: Plan, settings: Settings, console: Console) -> None:
    n_images = sum(len(spec.images) for spec in plan.fields)
    ignored = f"; {counted(len(plan.ignored), 'other file')} not used" if plan.ignored else ""
    console.say(f"{counted(len(plan.fields), 'field')} of {counted(n_images, 'image')}{ignored}.")
    notes = GroupedMessages()
    notes.add([*settings.notes(), *plan.notes])
    console.say_briefly("Note", notes.lines(), "`poissondet scan`")


def _stack(run: FolderRun, visits: Sequence[JobResult], twins: set[str]) -> Sequence[JobResult]:
    """The survey's fields, with stacks in place of their visits. Twins are never stacked."""
    from poissondet.pipeline.stack_job import plan_stacks

    with span("poissondet", "grouping"):
        plan = plan_stacks(run.client, run.output, visits, twins, run.settings)
    if not plan.jobs:
        run.console.say(
            "No two independent fields with the same bands overlap, so none is stacked."
        )
        return visits
    if plan.n_kinds > 1:
        run.console.say("Note: only fields with the same bands and unit of exposure are stacked.")
    return plan.replace_visits(visits, run.run_jobs("stacks", plan.jobs, len(plan.jobs)))


def _merge(run: FolderRun, fields: Sequence[JobResult]) -> tuple[SurveySummary, Finished]:
    """Write the survey's products. The record that vouches for them is not yet stored."""
    output, outcomes = run.output, tuple(one.outcome for one in fields)
    inputs = sorted((one.outcome.name, one.inputs_hash) for one in fields)
    if reference := run.settings.astrometry:
        inputs.append(("", files.content_hash(locations.split_extension(reference)[0])))
    provenance = Provenance.of(run.settings, digest(inputs))
    kept = keep_or_withdraw_injection(output, provenance)
    before = output_folder.stamp_products(output)
    with span("poissondet", "survey"):
        summary = build_survey(run.client, output, outcomes, run.settings, provenance)
    written = dict(output_folder.stamp_products(output).items() - before.items())
    checksums = kept | {path: files.checksum(f"{output}/{path}") for path in sorted(written)}
    return summary, Finished(provenance=provenance, outcomes=outcomes, checksums=checksums)


def _refuse_if_all_bad(results: Sequence[JobResult], remark: str) -> None:
    if results and all(result.bad_input for result in results):
        first = results[0].outcome.message
        others = f" No field could run: {remark}." if len(results) > 1 else ""
        raise InputError(first + others)
