"""The batch job from end to end: plan, fields, survey."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from distributed import Client, KilledWorker, span

from poissondet.common import files
from poissondet.common.wording import counted
from poissondet.errors import InputError, RunError
from poissondet.execution.cluster.connect import expected_workers
from poissondet.execution.failures import disk_full_message, is_disk_full
from poissondet.execution.job_queue import stream_jobs
from poissondet.execution.jobs import JobResult
from poissondet.execution.monitor.console import Console
from poissondet.execution.monitor.progress import Progress
from poissondet.execution.preflight import check_scheduler, check_workers
from poissondet.inputs.planning.plan import Plan, make_plan
from poissondet.pipeline.field_job import field_job
from poissondet.pipeline.survey_merge import SurveySummary, build_survey
from poissondet.products.injection_table import keep_or_withdraw_injection
from poissondet.settings import Settings
from poissondet.store import output_folder
from poissondet.store.checkpoints import digest
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.lock import Lock, locked
from poissondet.store.provenance import Provenance

SAMPLED_FIELDS = 8
"""Every worker must show that it sees a file of each of so many fields."""
SURVEY_TRIES = 3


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


def run_batch(client: Client, inputs: Sequence[str], output: str, settings: Settings) -> RunResult:
    """Bring an output folder up to date with its inputs and settings."""
    console = Console(enabled=settings.progress)
    output_folder.check_output(output)
    plan = make_plan(inputs, settings)
    _describe(plan, console)
    check_scheduler(client)
    try:
        with locked(output) as lock:
            results = _run_fields(client, lock, plan, settings, console)
            visits = {result.outcome.name for result in results}
            if settings.stack:
                results = _run_stacks(client, lock, results, settings, console)
            summary = _merge(client, lock, results, settings, visits)
    except Exception as error:
        if is_disk_full(error):
            raise RunError(disk_full_message(output)) from error
        raise
    _refuse_if_all_bad(results, output)
    console.say_briefly("Note", summary.notes, "report.html")
    outcomes = [result.outcome for result in results]
    return RunResult(
        output,
        summary.n_detections,
        summary.n_sources,
        done=tuple(one.name for one in outcomes if one.status == "done"),
        failed={one.name: one.message for one in outcomes if one.status == "failed"},
    )


def _describe(plan: Plan, console: Console) -> None:
    n_images = sum(len(spec.images) for spec in plan.fields)
    ignored = f"; {counted(len(plan.ignored), 'other file')} not used" if plan.ignored else ""
    console.say(f"{counted(len(plan.fields), 'field')} of {counted(n_images, 'image')}{ignored}.")
    console.say_briefly("Note", plan.notes, "`poissondet scan`")


def _run_fields(
    client: Client, lock: Lock, plan: Plan, settings: Settings, console: Console
) -> list[JobResult]:
    output = lock.output
    with Progress(client, console, "fields", len(plan.fields), lock) as progress:
        if progress.page:
            console.say(f"Dashboard: {progress.page}")
        sample = plan.fields[:: max(1, len(plan.fields) // SAMPLED_FIELDS)]
        check_workers(client, lock, [path for spec in sample for path in spec.files()[:1]], console)
        output_folder.start_run(output, Provenance.of(settings))
        jobs = (field_job(spec, output, settings) for spec in plan.fields)
        return stream_jobs(client, jobs, progress, expected_workers=expected_workers(settings))


def _run_stacks(
    client: Client, lock: Lock, visits: list[JobResult], settings: Settings, console: Console
) -> list[JobResult]:
    """The survey's fields, with stacks in place of their visits."""
    from poissondet.pipeline.stack_job import plan_stacks

    plan = plan_stacks(client, lock.output, visits, settings)
    if not plan.jobs:
        console.say("No two fields with the same bands overlap, so each is a stack of one.")
        return visits
    if plan.n_kinds > 1:
        console.say("Note: only fields with the same bands and unit of exposure are stacked.")
    with Progress(client, console, "stacks", len(plan.jobs), lock) as progress:
        stacks = stream_jobs(
            client, plan.jobs, progress, expected_workers=expected_workers(settings)
        )
    return plan.replace_visits(visits, stacks)


def _merge(
    client: Client, lock: Lock, results: Sequence[JobResult], settings: Settings, visits: set[str]
) -> SurveySummary:
    """Write the survey's products from the jobs that make it up, then vouch for them."""
    output, outcomes = lock.output, tuple(result.outcome for result in results)
    inputs = sorted((result.outcome.name, result.inputs_hash) for result in results)
    provenance = Provenance.of(settings, digest(inputs))
    output_folder.withdraw_other_fields(output, visits | {outcome.name for outcome in outcomes})
    kept = keep_or_withdraw_injection(output, provenance)
    before = output_folder.stamp_products(output)
    summary = _build_survey(client, output, outcomes, settings, provenance)
    written = dict(output_folder.stamp_products(output).items() - before.items())
    checksums = kept | {path: files.checksum(f"{output}/{path}") for path in sorted(written)}
    lock.check()
    output_folder.finish_run(
        output,
        output_folder.Finished(provenance=provenance, outcomes=outcomes, checksums=checksums),
    )
    return summary


def _build_survey(
    client: Client,
    output: str,
    outcomes: Sequence[FieldOutcome],
    settings: Settings,
    provenance: Provenance,
) -> SurveySummary:
    for _ in range(SURVEY_TRIES):
        try:
            with span("poissondet", "survey"):
                return build_survey(client, output, outcomes, settings, provenance)
        except KilledWorker:
            continue
        except ValueError as error:
            if "checksum" not in str(error):
                raise
            raise RunError(
                f"Stored data in {output} are damaged. Run `poissondet status --verify` on it, "
                "then the same command again."
            ) from error
    raise RunError(
        "Workers keep dying while they merge the survey. Give them more memory and run the same "
        "command again: the fields are kept."
    )


def _refuse_if_all_bad(results: Sequence[JobResult], output: str) -> None:
    if results and all(result.bad_input for result in results):
        first = results[0].outcome.message
        others = f" No field could run: see {output}/fields.ecsv." if len(results) > 1 else ""
        raise InputError(first + others)
