"""The chance that a finished survey would have detected a given source."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.errors import InputError
from poissondet.products.field_summary import Quantity
from poissondet.science.chain.in_memory import discard
from poissondet.science.sensitivity.limit_maps import map_limits
from poissondet.science.sensitivity.monte_carlo_calibration import NO_CORRECTION
from poissondet.science.sensitivity.sites import Sites
from poissondet.stages.field.open_field import open_finished
from poissondet.stages.followup.upper_limits import Request
from poissondet.stages.relations.field_selection import FieldSelection
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.store.field_store import FieldStore
from poissondet.store.verify import intact


class TrialSources(NamedTuple):
    """(n,) arrays, with a row for each position that the requests count."""

    quantity: Quantity
    values: Doubles
    """The true rates or fluxes."""
    core_arcsec: Doubles
    called_extended: bool = False
    """Whether only a detection as an extended source counts."""
    band: str | None = None
    """The band sample that they must be in, and that their values are for."""


def chances_of_detection(output: str, requests: list[Request], sources: TrialSources) -> Doubles:
    """The chance that any field finds each source. Fields that share photons count once."""
    missed = np.ones(sources.values.size)
    for name, rows, ra, dec, relation in requests:
        store = FieldStore(output, name)
        with intact(store):
            field = SurveyField(store, relation)
            if sources.band and sources.band not in field.measured.bands:
                continue
            selection = FieldSelection(field, sources.quantity, sources.band)
            if sources.quantity == "FLUX" and not selection.record.has_flux:
                raise InputError(
                    f"Field {name} has no fluxes, since an ECF is missing. Give rate, not flux."
                )
            is_point = sources.core_arcsec[rows] == 0
            if not is_point.all():
                ensure_sites(selection)
            at = selection.locate(ra, dec)
            points, extended = at.part(is_point[at.rows]), at.part(~is_point[at.rows])
            if not sources.called_extended:
                own = rows[points.rows]
                missed[own] *= 1 - selection.point_chances(points, sources.values[own, None])[:, 0]
            if (own := rows[extended.rows]).size:
                values, cores = sources.values[own, None], sources.core_arcsec[own]
                chances = selection.extended_chances(extended, values, cores)
                missed[own] *= 1 - chances[int(sources.called_extended), :, 0]
    return 1 - missed


def ensure_sites(selection: FieldSelection) -> None:
    """A folder of format 1 does not store them, so they come from its images."""
    if selection.sites is not None:
        return
    work, likelihood = open_finished(selection.field.store), selection.field.measured.min_likelihood
    sparsity = map_limits(work, likelihood, NO_CORRECTION, discard)
    if found := Sites.of(work.field, likelihood, sparsity):
        selection.sites, selection.site_map = found
