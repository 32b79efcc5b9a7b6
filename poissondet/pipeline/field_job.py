"""A field as a job: its stages, and the settings that each depends on.

The stages import their science when they run, so that a client does not load the fitter.
"""

from functools import partial

from poissondet.common.records import Record
from poissondet.common.typing import Spread
from poissondet.execution.jobs import Job, Stage
from poissondet.execution.worker_setup import with_kernels
from poissondet.inputs.formats.specs import FieldSpec
from poissondet.pipeline.monitor.covered_sky import cells_of
from poissondet.pipeline.monitor.progress import Summary
from poissondet.products.field_summary import Published
from poissondet.settings import Settings
from poissondet.settings.method_settings import SearchSettings, SelectionSettings, SpectrumSettings
from poissondet.settings.survey_settings import SurveySettings
from poissondet.store.field_store import FieldStore

INTERMEDIATES = ("counts", "exposure", "given_background", "psf_zone", "background", "cash")


def field_job(spec: FieldSpec, output: str, settings: Settings) -> Job:
    """Everything from a field's files to its own products."""
    # Relative rates are listed by image, so with them an empty image is not left out.
    keeps_all = {"keeps_empty_images": True} if settings.relative_rates else {}
    depends_on = settings.values_of(SpectrumSettings) | keeps_all
    first = Stage("ingest", partial(_ingest, spec, settings), depends_on)
    return Job(
        FieldStore(output, spec.name),
        (first, search_stage(settings), measure_stage(settings), publish_stage(settings)),
        description=spec.model_dump(mode="json"),
        files=spec.files(),
        summarise=summarise,
    )


def search_stage(settings: Settings) -> Stage:
    return Stage("search", partial(_search, settings), settings.values_of(SearchSettings))


def measure_stage(settings: Settings) -> Stage:
    selection = settings.values_of(SelectionSettings)
    del selection["stack"]  # a visit is measured alike, stacked later or not
    discards = INTERMEDIATES if settings.keep == "results" else ()
    return Stage("measure", partial(_measure, settings), selection, discards)


def publish_stage(settings: Settings) -> Stage:
    return Stage("publish", partial(_publish, settings), settings.values_of(SurveySettings))


def _ingest(spec: FieldSpec, settings: Settings, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.ingest import ingest

    return ingest(spec, store, settings)


def _search(settings: Settings, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.search import search

    return search(store, settings, with_kernels(spread))


def _measure(settings: Settings, store: FieldStore, spread: Spread) -> Record:
    from poissondet.stages.field.measure import measure

    return measure(store, settings, with_kernels(spread))


def _publish(settings: Settings, store: FieldStore, spread: Spread) -> None:
    from poissondet.stages.field.publish import publish

    publish(store, settings)


def summarise(store: FieldStore) -> Summary:
    published = store.read_record(Published)
    return Summary(
        n_detections=published.n_detections,
        warnings=published.warnings,
        sky_cells=cells_of(published.outline) if published.outline else (),
    )
