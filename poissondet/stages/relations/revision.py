"""A field's summary as the merge needs it, once its twins and its correction are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from poissondet.columns.flags import Quality
from poissondet.products.comparability import naming
from poissondet.products.field_summary import Published, count_in_cells
from poissondet.science.astrometry.pair_match import systematic_left_arcsec
from poissondet.stages.relations import repeats
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.store.field_store import FieldStore


def revise(output: str, named: tuple[str, Published]) -> Published:
    """Leave out what its twins hold, and count its detections where the correction puts them."""
    name, field = named
    store, relation, outline = FieldStore(output, name), field.relation, field.outline
    assert outline is not None
    changes: dict[str, Any] = {}
    if relation.twins:
        whole = SurveyField(store, relation)
        left_out = repeats.rows_left_to_twins(whole, field.pixel_arcsec)
        relation = relation.model_copy(update={"left_out": left_out})
        fraction = repeats.owned_fraction(whole)
        outline = outline.model_copy(update={"area_deg2": fraction * outline.area_deg2})
        changes |= {name: fraction * getattr(field, name) for name in ("n_false", "n_false_error")}
        changes["samples"] = {
            band: sample.model_copy(update={"n_false": fraction * sample.n_false})
            for band, sample in field.samples.items()
        }
    if correction := relation.correction:
        moved_deg = np.hypot(correction.east_arcsec, correction.north_arcsec) / 3600
        outline = outline.model_copy(update={"radius_deg": outline.radius_deg + moved_deg})
        if correction.tied_to == "reference":
            left = systematic_left_arcsec(correction, outline.radius_deg, field.pixel_arcsec)
            changes["systematic_arcsec"] = min(field.systematic_arcsec, left)
    detections = SurveyField(store, relation).detections()
    changes |= {"n_detections": detections["RA"].size, "cells": count_in_cells(detections)}
    changes["n_untrusted"] = int(np.sum(detections["QUALITY"] > Quality.AFFECTED))
    return field.model_copy(update=changes | {"relation": relation, "outline": outline})


def warn_if_unmatched(field: Published, reference: str | None) -> Published:
    if reference is None or field.relation.astrometry in ("reference", None):
        return field
    outcome = "follow those of overlapping fields" if field.relation.correction else "are unchanged"
    warning = (
        "Too few of its sources match the reference catalogue to rule out chance, so its "
        f"positions {outcome}."
    )
    return field.model_copy(update={"warnings": (*field.warnings, warning)})


def notes_on_relations(fields: Mapping[str, Published], reference: str | None) -> list[str]:
    """What the user should know of the survey as a whole."""
    notes = []
    if twins := [name for name, field in fields.items() if field.relation.twins]:
        notes.append(
            f"The same photons are in more than one of {naming(twins)}. Each piece of their sky "
            "counts in one field only, and they are never stacked: see SAME_PHOTONS in fields.ecsv."
        )
    states = {name: field.relation.astrometry for name, field in fields.items()}
    if reference and (
        weak := [n for n, state in states.items() if state not in ("reference", None)]
    ):
        notes.append(
            f"The reference catalogue matches {naming(weak)} too weakly to correct the pointing: "
            "see ASTROMETRY in fields.ecsv."
        )
    if moved := [name for name, state in states.items() if state == "overlaps"]:
        notes.append(
            f"The positions of {naming(moved)} were moved to agree with overlapping fields: see "
            "OFFSET_EAST, OFFSET_NORTH and ROLL in fields.ecsv."
        )
    return notes
