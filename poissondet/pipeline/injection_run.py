"""`inject` from end to end: a sample of fields, their simulated copies, and the table."""

import zlib
from collections.abc import Sequence
from functools import partial

import numpy as np
from astropy.table import Table
from distributed import Client, span

from poissondet.common import files
from poissondet.common.records import Columns
from poissondet.common.typing import Spread
from poissondet.errors import InputError, RunError
from poissondet.execution.cluster.connect import connect
from poissondet.execution.failures import disk_full_message, is_disk_full
from poissondet.execution.jobs import Job, Stage
from poissondet.execution.preflight import check_scheduler
from poissondet.execution.task_graph import TaskGraph, map_tasks
from poissondet.execution.tile_tasks import spread
from poissondet.execution.worker_setup import with_kernels
from poissondet.pipeline.folder_run import FolderRun, folder_run
from poissondet.pipeline.monitor.progress import Summary
from poissondet.products import paths
from poissondet.products.injection_table import injection_table, write_injection
from poissondet.products.report.page import write_report
from poissondet.science.simulation import injection_plan, injection_statistics
from poissondet.science.simulation.injection_plan import InjectionArea
from poissondet.science.simulation.injection_statistics import Outcome
from poissondet.settings import Settings
from poissondet.settings.cluster_settings import ClusterSettings
from poissondet.stages.followup.injection_copy import Copy, run_copy
from poissondet.stages.followup.injection_sites import (
    CURVE_RATIOS,
    find_injection_area,
    place_sources,
)
from poissondet.store import output_folder
from poissondet.store.field_store import FieldStore
from poissondet.store.lock import locked
from poissondet.store.stage_records import Measured
from poissondet.store.verify import intact
from poissondet.version import ALGORITHM_VERSION

FEWEST_SOURCES, MOST_SOURCES = 10, 100_000
_OLDER_METHOD = (
    "Note: another version of the method made this survey. Its maps give the predictions, but the "
    "copies go through this version's search. Run its command again for a like-for-like test."
)

_PLACES, _PHOTONS, _BLANK = range(3)


def inject_survey(
    output: str,
    n_sources: int,
    seed: int,
    cluster: ClusterSettings,
    client: Client | None = None,
    ext_arcsec: float = 0.0,
) -> Table:
    """Write injection.ecsv and its section of the report, and return the table."""
    if not FEWEST_SOURCES <= n_sources <= MOST_SOURCES:
        raise InputError(f"Give --sources a number from {FEWEST_SOURCES} to {MOST_SOURCES:,}.")
    if seed < 0:
        raise InputError(f"--seed is {seed}. Give a whole number from 0 on.")
    if not 0 <= ext_arcsec < np.inf:
        raise InputError(f"--ext is {ext_arcsec}. Give a core radius in arcsec, or 0 for points.")
    output = output_folder.open_folder(output).path
    if not files.is_writable(output):
        raise InputError(f"{output} may not be written. Copy it, or mend its permissions.")
    try:
        with locked(output) as lock:
            survey = output_folder.open_folder(output)  # a run may have come and gone meanwhile
            sample = _sample(survey, injection_plan.fields_to_sample(n_sources), seed)
            settings = survey.settings.model_copy(
                update={key: getattr(cluster, key) for key in ClusterSettings.model_fields}
            )
            files.remove(f"{output}/{output_folder.COPIES}")
            try:
                with connect(settings, client, preload=[__name__]) as ours:
                    check_scheduler(ours)
                    with folder_run(ours, lock, settings) as run:
                        if survey.provenance.algorithm_version != str(ALGORITHM_VERSION):
                            run.console.say(_OLDER_METHOD)
                        table = _measure(run, sample, n_sources, seed, ext_arcsec)
            finally:
                lock.check()
                files.remove(f"{output}/{output_folder.COPIES}")
            table.meta["n_survey_fields"] = len(survey.stores())
            _publish(output, table)
    except OSError as error:
        if is_disk_full(error):
            raise RunError(disk_full_message(output)) from error
        raise
    return table


def _sample(survey: output_folder.Folder, size: int, seed: int) -> list[FieldStore]:
    """Refuses a survey that cannot be tested, before any cluster starts."""
    stores = sorted(survey.stores(), key=lambda store: store.name)
    if not stores:
        raise InputError(f"No field of {survey.path} is done. See its {paths.FIELDS} for why.")
    sample = [
        stores[n] for n in sorted(np.random.default_rng(seed).permutation(len(stores))[:size])
    ]
    for store in sample:
        with intact(store):
            visits = [visit.name for visit in store.read_record(Measured).visits]
            for name in visits or [store.name]:
                FieldStore(survey.path, name).layout("counts")
    return sample


def _measure(
    run: FolderRun, sample: Sequence[FieldStore], n_sources: int, seed: int, ext_arcsec: float
) -> Table:
    settings = run.settings
    with span("poissondet", "inject"):
        areas = map_tasks(
            run.client,
            "area",
            partial(find_injection_area, settings=settings, core_arcsec=ext_arcsec),
            sample,
        )
        n_rounds, widening = injection_plan.plan_rounds(areas, n_sources)
        graph, places = TaskGraph(), []
        for store, area in zip(sample, areas, strict=True):
            seeds = [_seed(seed, _PLACES, store, number) for number in range(n_rounds)]
            wider = area._replace(spacing_px=area.spacing_px * widening)
            places.append(graph.add("place", store.name, _place, store, settings, wider, seeds))
        placed: list[list[Columns]] = graph.compute(run.client, places)
    injected = [
        Copy(store, _seed(seed, _PHOTONS, store, number), sources)
        for store, copies in zip(sample, placed, strict=True)
        for number, sources in enumerate(copies)
        if len(sources["X"])
    ]
    if not injected:
        raise InputError(
            f"The fields of {run.output} have no place clear of their detections. Test a survey "
            "with larger fields or a higher threshold, or give a smaller --ext."
        )
    n_blank_rounds = injection_plan.plan_blank_rounds(areas, n_sources)
    blanks = [
        Copy(store, _seed(seed, _BLANK, store, number), None)
        for store in sample
        for number in range(n_blank_rounds)
    ]
    run.console.say(f"Copies to run: {len(injected):,} with sources and {len(blanks):,} blank.")
    outcomes = _run_copies(run, injected + blanks)

    curves = {area.name: area.curve for area in areas}
    found = list(zip([curves[copy.real.name] for copy in injected], outcomes, strict=False))
    n_false = n_blank_rounds * sum(area.n_false for area in areas)
    chances, as_extended = (
        np.concatenate([sources[name] for copies in placed for sources in copies])
        for name in ("CHANCE", "CHANCE_EXTENDED")
    )
    mean_curve = np.average(
        [curve(CURVE_RATIOS) for curve, _ in found], 0, [len(one.ratios) for _, one in found]
    )
    return injection_table(
        [
            injection_statistics.blank_row(outcomes[len(injected) :], n_false),
            *injection_statistics.source_rows(
                outcomes[: len(injected)], chances, as_extended if ext_arcsec else None
            ),
        ],
        seed=seed,
        sources=n_sources,
        ext_arcsec=ext_arcsec,
        **injection_plan.describe_places(areas),
        predicted_curve={"ratios": CURVE_RATIOS.tolist(), "chances": mean_curve.round(4).tolist()},
    )


def _seed(seed: int, purpose: int, store: FieldStore, number: int) -> tuple[int, ...]:
    return purpose, zlib.crc32(store.name.encode()), number, seed


def _place(
    store: FieldStore, settings: Settings, area: InjectionArea, seeds: Sequence[Sequence[int]]
) -> list[Columns]:
    return place_sources(store, settings, area, seeds, with_kernels(partial(spread, store)))


def _run_copies(run: FolderRun, copies: Sequence[Copy]) -> list[Outcome]:
    """One that fails ends the test, since leaving it out could flatter the survey."""
    scratch = f"{run.output}/{output_folder.COPIES}"
    files.write_bytes(f"{scratch}/in-use", b"")  # object storage has no empty folders
    jobs = [
        Job(
            FieldStore(scratch, f"{copy.real.name}_copy{number}"),
            (Stage("inject", partial(_run_copy, copy, run.settings)),),
            summarise=_summarise,
        )
        for number, copy in enumerate(copies, 1)
    ]
    results = run.run_jobs("copies", jobs, len(jobs), keeps_status=False)
    for outcome in (result.outcome for result in results):
        if outcome.status == "failed":
            raise RunError(
                f"{outcome.name} failed, so nothing was written: {outcome.message} "
                f"`poissondet status --verify` shows whether {run.output} is damaged."
            )
    return [job.store.read_record(Outcome) for job in jobs]


def _run_copy(copy: Copy, settings: Settings, store: FieldStore, spread: Spread) -> Outcome:
    return run_copy(copy, f"{store.output}/data/{store.name}", settings, with_kernels(spread))


def _summarise(store: FieldStore) -> Summary:
    return Summary(n_detections=store.read_record(Outcome).n_detections)


def _publish(output: str, table: Table) -> None:
    """The two files leave the checksums while they change, so a crash cannot look like damage."""
    finished, changing = output_folder.read_finished(output), (paths.INJECTION, paths.REPORT)
    assert finished is not None
    checksums = {path: crc for path, crc in finished.checksums.items() if path not in changing}
    output_folder.write_finished(output, finished.model_copy(update={"checksums": checksums}))
    write_injection(output, table, finished.provenance)
    write_report(output)
    checksums |= {path: files.checksum(f"{output}/{path}") for path in changing}
    output_folder.write_finished(output, finished.model_copy(update={"checksums": checksums}))
