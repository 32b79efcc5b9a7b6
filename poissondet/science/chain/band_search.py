"""A field in one named band: its images of that band alone, searched as a field of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from poissondet.common.records import Columns, ImageInfo, detection_places
from poissondet.common.typing import Band, Doubles, Integers
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.chain.final_peaks import final_peaks
from poissondet.science.chain.select_detections import fit_peaks, select
from poissondet.science.measurement.detection_table import Measurement, measure_sources, tabulate
from poissondet.science.measurement.same_source import match_reach
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources
from poissondet.science.model.spectrum import camera_bands_within
from poissondet.science.model.tile_pixels import Loader, Scene
from poissondet.science.model.tile_runner import Workspace
from poissondet.science.model.tiles import Box

_EDGE_TOLERANCE = 0.03
"""Files state their bands by channels, so edges that differ by this fraction are the same."""


@dataclass(frozen=True)
class _BandLoader:
    """Takes the exposure from the other images, which then count as missing cameras."""

    whole: Loader
    kept: NDArray[np.bool_]

    @property
    def estimated(self) -> NDArray[np.bool_]:
        return self.whole.estimated

    def __call__(self, field: Field, box: Box) -> Scene:
        scene = self.whole(field, box)
        for start, _, _, columns, rows in scene.pixels.windows[~self.kept]:
            scene.pixels.exposure[start : start + rows * columns] = 0
            scene.pixels.counts[start : start + rows * columns] = 0
        return scene


def images_in_band(images: Sequence[ImageInfo], band_kev: Band) -> NDArray[np.bool_] | None:
    """Which images lie within a band; None unless their bands fill it."""
    low, high = band_kev[0] * (1 - _EDGE_TOLERANCE), band_kev[1] * (1 + _EDGE_TOLERANCE)
    own = [image.nominal_band or (-1, np.inf) for image in images]
    inside = np.array([low <= start and stop <= high for start, stop in own])
    reached = band_kev[0]
    for start, stop in sorted(band for band, used in zip(own, inside, strict=True) if used):
        if start <= reached * (1 + _EDGE_TOLERANCE):
            reached = max(reached, stop)
    return inside if inside.any() and reached >= band_kev[1] * (1 - _EDGE_TOLERANCE) else None


def in_band(work: Workspace, images: Sequence[ImageInfo], kept: NDArray[np.bool_]) -> Workspace:
    """A fitted field with only some of its images, and its sources' counts in those."""
    camera_bands = camera_bands_within(work.field.camera_bands, images, kept)
    band = work.fork(replace(work.field, camera_bands=camera_bands), _BandLoader(work.load, kept))
    unused = np.setdiff1d(np.arange(work.field.n_amplitudes), work.field.amplitude_index[kept])
    band.sources.amplitudes[:, unused] = 0
    band.sources.not_converged, band.sources.extent_gain = True, 0
    return band


def detect_in_band(band: Workspace, likelihood: float) -> Columns:
    """Its detections, from its own Cash map and the whole field's sources and background."""
    fit_peaks(band, final_peaks(band), likelihood)
    return tabulate(band.field, select(band, likelihood))[0]


def nearest_listed(field: Field, found: Columns, listed: Columns) -> Integers:
    """For each of a band's detections, the listed row that is the same source, or −1."""
    places = detection_places(found)
    distance, nearest = KDTree(detection_places(listed)).query(places)
    errors = np.hypot(found["X_IMA_ERR"], np.append(listed["X_IMA_ERR"], 0)[nearest])
    reach = match_reach(field, places, errors)
    cores = np.maximum(found["EXT"], np.append(listed["EXT"], 0)[nearest])
    return np.where(distance < reach + cores / field.grid.pixel_arcsec() / 2, nearest, -1)


def measure_held(work: Workspace, rows: Columns, listed: Doubles) -> dict[int, Measurement]:
    """Sources with the places and sizes of these rows, by row, if any image sees them.

    They replace any faint trace of themselves in the model, but no source at the (n, 2) `listed`.
    """
    places = detection_places(rows)
    if not len(places):
        return {}
    field, whole = work.field, work.sources
    added = as_candidates(field, places[:, 0], places[:, 1], rows["CASH"] - rows["NU"])
    added.core_radius = np.minimum(rows["EXT"] / field.grid.pixel_arcsec(), field.max_radius)
    distance, nearest = KDTree(places).query(whole.xy)
    half_light = field.psf_sizes(whole.x, whole.y).half_light
    is_trace = distance < 2 * half_light + added.core_radius[nearest] * whole.is_extended
    is_trace &= KDTree(listed).query(whole.xy)[0] > np.minimum(distance, half_light)
    work.sources = Sources.concatenate([whole[~is_trace], added])
    found = measure_sources(work, held_errors=rows["X_IMA_ERR"].tolist())
    first, work.sources = len(work.sources) - len(added), whole
    return {int(row.members[0]) - first: row for row in found}
