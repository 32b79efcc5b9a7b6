"""A finished survey's bright sources, pooled into a PSF model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from poissondet.common import files
from poissondet.common.wording import counted
from poissondet.errors import InputError
from poissondet.inputs.psf.psf_choice import band_energy_kev
from poissondet.products import paths
from poissondet.products.psf_model import check_target, write_psf_model
from poissondet.science.psf.psf_correction import PsfSummary
from poissondet.science.psf_refinement.pooled_psf import FieldSample, pool_samples, sample_field
from poissondet.science.psf_refinement.refine_psf import MIN_POINTS
from poissondet.stages.field.open_field import open_finished, visit_field, visit_stores
from poissondet.store.field_store import FieldStore
from poissondet.store.output_folder import Folder, open_folder
from poissondet.store.stage_records import Aligned, Ingested
from poissondet.store.verify import intact

MAX_FIELDS, MAX_SOURCES = 300, 1500
"""So many sources give the width to 0.3%. Either limit is reached within about a minute."""
_SAME_WIDTH = 0.1
"""Fields whose given PSFs differ by more than this cannot share one correction."""


class Pooled(NamedTuple):
    instruments: list[str]
    n_fields: int
    fit: PsfSummary


def pool_psf(output: str, file: str) -> list[Pooled]:
    """Write the model. Instruments that never observe together are each fitted on their own."""
    if not file.strip():
        raise InputError("The file to write has no name. Give one with -o.")
    folder, target = open_folder(output), files.resolve(file)
    paths.check_is_no_product(target, folder.path)
    check_target(target)

    results, rows = [], []
    with threadpool_limits(1, "blas"):
        for instruments, samples in _by_mission(list(_samples(folder))):
            _check_one_psf(samples)
            fit, own = pool_samples(samples)
            results.append(Pooled(sorted(filter(None, instruments)), len(samples), fit.summary()))
            rows += own
    if not rows:
        found = counted(
            sum(result.fit.n_sources for result in results), "isolated bright point source"
        )
        raise InputError(
            f"{output} has {found} whose shape the pixels show, and a PSF needs {MIN_POINTS}. "
            "Run more fields, or deeper ones."
        )
    with files.writing(target):
        write_psf_model(target, rows, folder.provenance)
    return results


def _samples(folder: Folder) -> Iterator[FieldSample]:
    """Of visits in a fixed random order, so that a large survey is sampled evenly."""
    stores, seen, n_sources = folder.stores(), set[str](), 0
    for index in np.random.default_rng(0).permutation(len(stores)):
        with intact(stores[index]):
            visits = (
                visit_stores(stores[index])
                if stores[index].has_record(Aligned)
                else [stores[index]]
            )
        for visit in (visit for visit in visits if visit.name not in seen):
            seen.add(visit.name)
            yield (sample := _sample(visit))
            n_sources += len(sample.sources)
            if n_sources >= MAX_SOURCES or len(seen) >= MAX_FIELDS:
                return


def _sample(visit: FieldStore) -> FieldSample:
    with intact(visit):
        work, record = open_finished(visit), visit.read_record(Ingested)
        work.use_field(visit_field(visit, record, work.field.settings, searched=False))
        keys = [
            (image.instrument or "", band_energy_kev(image.nominal_band) if image.band_kev else 0.0)
            for image in record.images
        ]
        return sample_field(work, keys)


def _by_mission(samples: list[FieldSample]) -> list[tuple[set[str], list[FieldSample]]]:
    """The connected components of instruments, where a field joins those that it has."""
    missions: list[tuple[set[str], list[FieldSample]]] = []
    for sample in samples:
        instruments, members = {name for name, _ in sample.rings}, [sample]
        for mission in [mission for mission in missions if mission[0] & instruments]:
            missions = [other for other in missions if other is not mission]
            instruments, members = instruments | mission[0], mission[1] + members
        missions.append((instruments, members))
    return sorted(missions, key=lambda mission: sorted(mission[0]))


def _check_one_psf(samples: list[FieldSample]) -> None:
    """Each field's given PSF must be that of the first, at the angle where its rings begin."""
    firsts: dict[object, tuple[list[float], list[float]]] = {}
    for sample in samples:
        for key, rings in sample.rings.items():
            if key not in firsts:
                firsts[key] = (
                    [ring.off_axis_arcmin for ring in rings],
                    [ring.shape.half_light_arcsec() for ring in rings],
                )
            width, other = (
                rings[0].shape.half_light_arcsec(),
                np.interp(rings[0].off_axis_arcmin, *firsts[key]),
            )
            if abs(np.log(width / other)) > _SAME_WIDTH:
                raise InputError(
                    f"The fields were run with different PSFs, of half-energy radius {width:.3g} "
                    f"and {other:.3g} arcsec, for one instrument and band. Run them with one psf, "
                    "or pool each kind as a survey of its own."
                )
