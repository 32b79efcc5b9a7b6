"""A stacked source in each of its visits, and whether it varies between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from poissondet.columns.field_columns import LIGHT_CURVES
from poissondet.common.typing import Doubles, Integers
from poissondet.science.fitting.wing_fit import context_at
from poissondet.science.measurement.detection_table import Measurement
from poissondet.science.measurement.photometry import PerAmplitude, Photometry, batches
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.stacking.stack_pixels import StackScene
from poissondet.science.statistics.det_ml import det_ml

CONFIDENCE = 0.9
MEASURED_COLUMNS = tuple(column.name for column in LIGHT_CURVES if column.name != "MJD")
_BATCH_CUTS = 8000
"""So many cut-outs give each visit of a deep stack several sources. For patches of 21 × 21
pixels they take about 250 MB."""
_FEWEST_COUNTS = 0.7
"""It caps the correction near a quarter, about the most that G's mean exceeds its χ² value."""


class LightCurve(NamedTuple):
    first_images: Integers
    """Of the visits that cover the source."""
    values: Doubles
    """(visit, column), in the order of `MEASURED_COLUMNS`."""
    chance_if_constant: float


def light_curves(work: Workspace, found: Sequence[Measurement]) -> list[LightCurve]:
    places = np.array([row.source.xy[0] for row in found]).reshape(-1, 2)
    return work.each_place("light curves", _follow_all, places, found)


class _Visit(NamedTuple):
    first_image: int
    seen: Integers
    """The places, in a batch of sources, of those that it covers."""
    photometry: Photometry


def _follow_all(tile: Tile, found: Sequence[Measurement]) -> list[LightCurve]:
    parts = batches(tile.field, len(found), _BATCH_CUTS)
    return [curve for part in parts for curve in _follow(tile, found[part])]


def _follow(tile: Tile, found: Sequence[Measurement]) -> list[LightCurve]:
    assert isinstance(tile.scene, StackScene)
    sources = Sources.concatenate(row.source for row in found)
    contexts = [context_at(tile, row.source.xy[0], row.members) for row in found]
    core_px = sources.core_radius + [context.half_light for context in contexts]
    cuts = [context.cut(sources[n]) for n, context in enumerate(contexts)]
    whole = Photometry.of(tile.field, cuts, sources, core_px)
    del cuts  # It has its own copy, and the visits will take another.
    visits = [
        _Visit(images[0], *own)
        for images in tile.scene.images_of_visits()
        if (own := whole.in_images(images))
    ]
    first_images = np.array([visit.first_image for visit in visits])
    covers = np.zeros((len(found), len(visits)), bool)
    values = np.zeros((*covers.shape, len(MEASURED_COLUMNS)))
    for v, visit in enumerate(visits):
        covers[visit.seen, v], values[visit.seen, v] = True, _rows(visit.photometry)
    return [
        LightCurve(first_images[covers[n]], values[n, covers[n]], chance)
        for n, chance in enumerate(_test_constancy(whole, visits, covers))
    ]


def _rows(each: Photometry) -> Doubles:
    values, nu = each.forced(CONFIDENCE), each.n_amplitudes + 2 + each.sources.is_extended
    values["DET_ML"] = det_ml(each.cash, nu) * (values["RATE"] > 0)
    return np.transpose([values[name] for name in MEASURED_COLUMNS])


def _test_constancy(
    whole: Photometry, visits: Sequence[_Visit], covers: NDArray[np.bool_]
) -> list[float]:
    """`_chance_if_constant` of each source, given its photometry in all visits.

    `covers` is (source, visit).
    """
    spectra, n_sources = whole.spectra(), len(covers)
    weights = np.zeros((len(PerAmplitude._fields), *covers.shape, spectra.shape[1]))
    base, own_cash = np.zeros((2, *covers.shape))
    for v, (_, seen, photometry) in enumerate(visits):
        weights[:, seen, v] = photometry.per_amplitude
        base[seen, v] = photometry.surroundings.base.sum(axis=1)
    by_visit = [PerAmplitude(*weights[:, n, covers[n]]) for n in range(n_sources)]
    n_sets = [0] * n_sources
    for n, each in enumerate(by_visit):
        spectra[n], n_sets[n] = _shared_spectrum(spectra[n], each)
    for v, (_, seen, photometry) in enumerate(visits):
        fit = photometry.fit_one_amplitude(spectra[seen])
        own_cash[seen, v] = fit.cash * (fit.amplitude > 0)
    tied = whole.fit_one_amplitude(spectra)
    gains = own_cash.sum(axis=1) - tied.cash * (tied.amplitude > 0)
    under_core = np.pi * whole.core_px[:, None] ** 2 * base
    return [
        _chance_if_constant(
            gains[n],
            under_core[n, covers[n]] + max(tied.amplitude[n], 0) * each.counts @ spectra[n],
            len(each.counts) - n_sets[n],
        )
        for n, each in enumerate(by_visit)
    ]


def _shared_spectrum(spectrum: Doubles, visits: PerAmplitude) -> tuple[Doubles, int]:
    """The amplitudes of a constant source, and the number of sets of visits that nothing compares.

    Between visits that share no camera, the amplitudes would take up any change. There the fluxes
    are made equal, if they are known.
    """
    seen = visits.counts > 0
    if seen.all(axis=0).any():
        return spectrum, 1
    n_sets, labels = connected_components(seen @ seen.T)
    fluxes = visits.flux @ spectrum
    if n_sets == 1 or not np.all(fluxes > 0):
        return spectrum, n_sets
    for label in range(n_sets):
        spectrum[seen[labels == label].any(axis=0)] *= fluxes.min() / fluxes[labels == label].mean()
    return spectrum, 1


def _chance_if_constant(gain: float, counts: Doubles, freedom: int) -> float:
    """A likelihood-ratio test of one rate per visit, none negative, against one rate for all.

        P = Q(k/2, G / 2q),    q = 1 + Σ 1 / (6 m k)

    The factor q (Williams 1976, Biometrika 63, 33) allows for G running above χ² when visits hold
    few counts. Its expansion fails below about one count, so m is held above `_FEWEST_COUNTS`.

    Parameters
    ----------
    gain
        G, the U that the free rates gain.
    counts : (visit,)
        m, the counts that a constant source and the background put under the PSF's core.
    freedom
        k, the number of rates that are freed.
    """
    if freedom < 1:
        return np.nan
    factor = 1 + np.sum(1 / (6 * np.maximum(counts, _FEWEST_COUNTS))) / freedom
    return float(chdtrc(freedom, max(gain, 0) / factor))
