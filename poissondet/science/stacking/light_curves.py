"""A stacked source in each of its visits, and whether it varies between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from poissondet.columns.field_columns import LIGHT_CURVES
from poissondet.common.typing import Doubles
from poissondet.kernels.fit.cutouts import ImagePixels
from poissondet.science.fitting.wing_fit import context_at
from poissondet.science.measurement.detection_table import Measurement
from poissondet.science.measurement.photometry import PerAmplitude, Photometry, is_seen
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.stacking.stack_pixels import StackScene
from poissondet.science.statistics.det_ml import det_ml

CONFIDENCE = 0.9
_FEWEST_COUNTS = 0.7
"""It caps the correction near a quarter, about the most that G's mean exceeds its χ² value."""


class LightCurve(NamedTuple):
    by_first_image: dict[int, dict[str, float]]
    """The columns of each visit that covers the source."""
    chance_if_constant: float


def light_curves(work: Workspace, found: Sequence[Measurement]) -> list[LightCurve]:
    places = np.array([row.source.xy[0] for row in found]).reshape(-1, 2)
    return work.each_place("light curves", _follow_all, places, found)


def _follow_all(tile: Tile, found: Sequence[Measurement]) -> list[LightCurve]:
    assert isinstance(tile.scene, StackScene)
    visits = list(tile.scene.of_each_visit())
    return [_follow(tile, visits, row) for row in found]


def _follow(
    tile: Tile, visits: Sequence[tuple[int, ImagePixels]], found: Measurement
) -> LightCurve:
    context, source = context_at(tile, found.source.xy[0], found.members), found.source.copy()
    core_px = context.half_light + source.core_radius[0]
    cuts = {first_image: context.cut(source, pixels) for first_image, pixels in visits}
    cuts = {first_image: own for first_image, own in cuts.items() if is_seen(own)}
    if not cuts:
        return LightCurve({}, np.nan)
    whole = Photometry(tile.field, [context.cut(source)], source, np.array([core_px]))
    each = Photometry(
        tile.field, list(cuts.values()), source[[0] * len(cuts)], np.full(len(cuts), core_px)
    )
    spectrum, n_sets = _shared_spectrum(whole.spectra()[0], each.per_amplitude)
    tied, own = whole.fit_one_amplitude(spectrum), each.fit_one_amplitude(spectrum)
    mean = tied.amplitude[0]
    gain = own.cash @ (own.amplitude > 0) - tied.cash[0] * (mean > 0)
    under_core = np.pi * core_px**2 * each.surroundings.base.sum(axis=1)
    counts = under_core + max(mean, 0) * each.per_amplitude.counts @ spectrum

    values, nu = each.forced(CONFIDENCE), each.n_amplitudes + 2 + source.is_extended[0]
    values["DET_ML"] = det_ml(each.cash, nu) * (values["RATE"] > 0)
    names = [column.name for column in LIGHT_CURVES]
    table = np.transpose([values.get(name, np.full(len(cuts), np.nan)) for name in names])
    rows = [dict(zip(names, row, strict=True)) for row in table.tolist()]
    return LightCurve(
        dict(zip(cuts, rows, strict=True)), _chance_if_constant(gain, counts, len(cuts) - n_sets)
    )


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
