"""What the detections of each point source, and the fields that missed it, say of its flux."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from poissondet.columns.band_columns import name_in
from poissondet.columns.flags import Quality
from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Integers
from poissondet.products.field_sensitivity import is_positive
from poissondet.science.geometry import sphere
from poissondet.science.statistics import flux_likelihood, flux_nodes
from poissondet.science.statistics.group_by import Runs
from poissondet.science.survey import flux_classes, variability
from poissondet.science.survey.flux_classes import LikelihoodClasses
from poissondet.science.survey.sky_area import Cover
from poissondet.stages.relations.survey_field import SurveyField
from poissondet.stages.survey.merge_plan import Layout
from poissondet.stages.survey.scratch_files import batches

BLOCK_DETECTIONS = 1000
"""The odds of so many detections, at 100 fluxes each, stay in the processor's cache."""
LEAST_CHANCE_OF_MISS = 1e-3
"""However bright, a source may be missed: it varies, or it is blended."""
_BLENDED_CORES = 2.0
"""An extended source may have absorbed a point within so many of its core radii."""


class Weighed(NamedTuple):
    classes: LikelihoodClasses
    """For the number counts."""
    chance_of_misses: Doubles
    """Of each source, if it is constant; NaN for one that no field missed."""


class _Counted(NamedTuple):
    """The sources that the number counts use, with their detections' fields."""

    directions: Doubles
    disc_deg: Doubles
    """The radius of two half-light radii in the best detection."""
    rate_kind: Doubles
    runs: Runs
    found_by: Integers


class _Misses(NamedTuple):
    cover: Cover
    """The counted sources that one field covers and did not find."""
    telling: NDArray[np.bool_]
    """Of those, the ones that it cannot have listed under another position or size."""


def weigh_sources(layout: Layout, sources: Columns, detections: Columns, members: Runs) -> Weighed:
    """Of the trusted point sources that the map's fields found."""
    used = _is_counted(layout, sources, detections, members)
    rows_used = {name: values[used] for name, values in detections.items()}
    runs, measured = Runs(members.of_row[used]), rows_used[f"ASSUMED_{layout.measure.quantity}"]
    numbers = members.of_row[used][runs.starts]
    counted = _Counted(
        directions=sphere.unit_vectors(sources["RA"][numbers], sources["DEC"][numbers]),
        disc_deg=np.sqrt(rows_used[flux_likelihood.AREA][runs.starts] / np.pi),
        rate_kind=rows_used["rate_kind"][runs.starts],
        runs=runs,
        found_by=rows_used["field"].astype(np.int64),
    )
    misses = list(_misses(layout, counted))

    parts, chances = [flux_classes.NO_CLASSES], np.full(members.starts.size, np.nan)
    for block in batches(runs.sizes, BLOCK_DETECTIONS):
        rows = slice(*np.searchsorted(runs.of_row, [block.start, block.stop]))
        table, own = (
            {n: rows_used[n][rows] for n in flux_likelihood.COLUMNS},
            Runs(runs.of_row[rows]),
        )
        anchors, fluxes = flux_classes.windows(measured[rows][own.starts])
        ratios = fluxes[own.of_row] / measured[rows, None]
        missed, missing, telling = _chances_of_missing(misses, block, fluxes)
        logs = own.sum(flux_likelihood.log_odds(table, ratios))
        np.add.at(logs, missed, np.log(np.maximum(missing, LEAST_CHANCE_OF_MISS)))
        parts.append(flux_classes.classify(anchors, logs, own.sizes > 1))
        if telling.any():
            stored = np.column_stack([table[name] for name in flux_likelihood.LOGS])
            likelihoods = own.sum(flux_nodes.interpolate(stored, ratios))
            chances[numbers[block]] = variability.chance_of_misses(
                likelihoods, own.sizes, missed[telling], missing[telling]
            )
    # A detection that was noise is absent from every other field too.
    return Weighed(
        flux_classes.pooled(parts), np.maximum(chances, np.nan_to_num(1 - sources["P_REAL"]))
    )


def weigh_band_sources(
    layout: Layout, sources: Columns, detections: Columns, members: Runs
) -> LikelihoodClasses:
    """The same for a band sample, whose layout it takes. Only the band's detections have odds."""
    assert layout.band is not None
    absent = np.full(members.of_row.size, np.nan)
    own = {name: detections[name] for name in ("field", "QUALITY", "rate_kind")}
    for name in ("DET_ML", "ASSUMED_RATE", "ASSUMED_FLUX", *flux_likelihood.COLUMNS):
        own[name] = detections.get(name_in(name, layout.band), absent)
    return weigh_sources(layout, sources, own, members).classes


def _is_counted(
    layout: Layout, sources: Columns, detections: Columns, members: Runs
) -> NDArray[np.bool_]:
    field = detections["field"].astype(int)
    is_point = ~(sources["EXT"] > 0) & (sources["QUALITY"] <= Quality.AFFECTED)
    used = np.array([entry.mapped for entry in layout.entries])[field] & is_point[members.of_row]
    used &= detections["QUALITY"] <= Quality.AFFECTED
    used &= is_positive(detections[f"ASSUMED_{layout.measure.quantity}"])
    used &= np.isfinite(sum(detections[name] for name in flux_likelihood.COLUMNS))
    # The detection curve is that of the joint fit, not of one visit or band.
    joint = np.fmin(detections["DET_ML"], detections.get("STACK_ML", np.inf))
    thresholds = np.array([entry.min_likelihood for entry in layout.entries])[field]
    return used & (joint >= thresholds)


def _chances_of_missing(
    misses: list[_Misses], block: range, fluxes: Doubles
) -> tuple[Integers, Doubles, NDArray[np.bool_]]:
    """For each miss of these sources: the source, the chance at its fluxes, and `telling`."""
    parts = [(np.zeros(0, np.int64), fluxes[:0], np.zeros(0, bool))]
    for (missed, limits, curve), telling in misses:
        if missed[0] < block.stop and missed[-1] >= block.start:
            part = slice(*np.searchsorted(missed, [block.start, block.stop]))
            chosen = missed[part] - block.start
            parts.append((chosen, 1 - curve(fluxes[chosen] / limits[part, None]), telling[part]))
    missed, chances, telling = map(np.concatenate, zip(*parts, strict=True))
    return missed, chances, telling


def _misses(layout: Layout, counted: _Counted) -> Iterator[_Misses]:
    directions, quantity = counted.directions, layout.measure.quantity
    if not len(directions):
        return
    (ra, dec), middle = sphere.angles(directions), sphere.middle(directions)
    spread = sphere.separation_deg(directions, middle).max()
    by_dec = np.argsort(dec)
    rising = dec[by_dec]
    near = sphere.separation_deg(layout.middles, middle) <= spread + layout.radii_deg
    field_decs = sphere.angles(layout.middles)[1]
    for number in np.flatnonzero(near).tolist():
        centre, radius = layout.middles[number], layout.radii_deg[number]
        belt = by_dec[slice(*np.searchsorted(rising, field_decs[number] + [-radius, radius]))]
        inside = belt[directions[belt] @ centre >= np.cos(np.radians(radius))]
        found = counted.runs.of_row[counted.found_by == number]
        if inside.size and (missed := np.setdiff1d(inside, found)).size:
            selection = layout.selection(number)
            at = selection.locate(ra[missed], dec[missed])
            if not at.rows.size:
                continue
            telling = _is_clear(selection.field, directions[missed], counted.disc_deg[missed])
            if quantity == "RATE":
                telling &= counted.rate_kind[missed] == layout.entries[number].rate_kind
            for part, sparsity in selection.by_curve(at):
                curve = selection.record.net_curve.at(sparsity)
                yield _Misses(Cover(missed[part.rows], part.limits, curve), telling[part.rows])


def _is_clear(field: SurveyField, directions: Doubles, disc_deg: Doubles) -> NDArray[np.bool_]:
    """Whether none of the field's detections lies within two half-light radii of each place."""
    listed = field.detections()
    clear = np.ones(len(directions), bool)
    reach = np.nan_to_num(np.sqrt(listed[flux_likelihood.AREA] / np.pi)).clip(disc_deg.min())
    reach += _BLENDED_CORES * np.nan_to_num(listed["EXT"]) / 3600
    if reach.size:
        others = sphere.unit_vectors(listed["RA"], listed["DEC"])
        clear = KDTree(others).query(directions)[0] > sphere.chord(disc_deg)
        near = KDTree(directions).query_ball_point(others, sphere.chord(reach))
        clear[np.concatenate(near).astype(int)] = False
    return clear
