"""Peaks of the likelihood maps: the places worth a fit."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Floats, Integers
from poissondet.kernels.fit.cutouts import MIN_COVERAGE
from poissondet.kernels.maps.cash_kernel import AmplitudeMaps, SharedAmplitudes, fit_amplitude_map
from poissondet.kernels.maps.panels import MapInputs
from poissondet.kernels.maps.peak_search import local_maxima, mark_zones_near
from poissondet.science.maps.cash_map import cash_map
from poissondet.science.model.field import Field
from poissondet.science.model.residuals import Residuals
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import Scene
from poissondet.science.model.tile_runner import Tile
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.blocks import block_sums, values_at
from poissondet.science.pixels.kernel_arrays import as_floats, padded_map
from poissondet.science.psf.psf_models import ZONE_PX, King
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.statistics.det_ml import cash_thresholds

_WIDE_CORE_BINS = 1.25
"""Extended sources are sought in binned images, with a beta model this many bins in core radius.
That is about the smallest that the bins still sample."""
_WIDE_TEMPLATE = psf_stamp(King(core_arcsec=_WIDE_CORE_BINS, slope=1.5), 1, 3)
_HINT_TEMPLATE = psf_stamp(King(core_arcsec=0.8, slope=1.5), 1, 2)
"""A usual PSF, in bins of about its half-light radius."""
_HINT_CASH = 5.0
"""A third of the least U that the first search takes up. Blank sky reaches it in a fifth of the
zones. A source in one band alone may fall short until it is some times as strong."""
_WIDEST_BIN_PX = 16
"""Its template has a core of 20 pixels, near the largest that is fitted."""
_WIDE_MAP_FRACTION = 0.7
"""Of the U that an extended source needs, the part that its map must show. The template's size may
be off by √2, and its place by half a bin."""
_LEFT_FOR_LATER = 3.0
"""Peaks within this DET_ML of the threshold wait for the final background, which decides them."""
_OTHER_METHODS_FRACTION = 0.45
"""The other map stages see less of a source than the fit does, so they pass this much of DET_ML."""
_CUT_FRACTION, _POSITION_GAIN = 0.8, 1.5
"""The candidate cut's slack for noise, in proportion and in U. With them, a cut that is 30% lower
adds under 2% to the sources that are found."""
_HIDDEN_WING_RADII, _HIDDEN_PX = 0.6, 3
"""Within this of a source its wings exceed 2% of the background, and may hide a faint peak."""

_Cubes = tuple[Floats, Floats, Floats]
"""Counts, model and exposure, from `Scene.cubes`."""


def point_maps(scene: Scene, model: Floats) -> tuple[Floats, Floats, Floats]:
    """U against a model, the summed rate, and the number of amplitudes, on the scene's grid."""
    statistic, rate, n_fitted = _point_maps(scene, scene.cubes(model))[..., : scene.box.shape[1]]
    return statistic, rate, n_fitted


def _point_maps(scene: Scene, cubes: _Cubes, sought: NDArray[np.bool_] | None = None) -> Floats:
    """(map, y, padded x). Where only some PSF zones are `sought`, the maps are 0 in the others."""
    field, (counts, expected, exposure) = scene.field, cubes
    index = field.amplitude_index
    rates = as_floats(field.relative_rates / field.rate_per_amplitude[index])
    starts = np.append(0, np.bincount(index).cumsum())
    shared = SharedAmplitudes(np.argsort(index, kind="stable"), starts, MIN_COVERAGE, exact=False)
    maps = padded_map((3, *scene.box.shape))
    inputs = MapInputs(expected, exposure, rates)
    fit_amplitude_map(counts, inputs, scene.stamps.only_in(sought), shared, AmplitudeMaps(*maps))
    maps[1, :, scene.box.shape[1] :] = 0  # With no rate, the padding is no rival to a peak.
    return maps


def find_peaks(tile: Tile, model: Floats, likelihood: float) -> tuple[Columns, Floats]:
    """The map stage: local maxima of the Cash map, or of the map of another `method`.

    Parameters
    ----------
    model : the expected counts that sources are sought on top of, laid out as the scene's counts
    likelihood : peaks that could not reach this DET_ML when fitted are left out

    Returns
    -------
    The tile's peaks (X and Y in pixels from 0, HEIGHT, CASH, RATE and N_AMPLITUDES), and its
    (y, x) map of U, which is NaN where no image takes part.

    References
    ----------
    Stewart 2009, A&A 495, 989.
    """
    cubes = tile.scene.cubes(model)
    statistic, _, n_fitted = maps = _point_maps(tile.scene, cubes)
    peaks = _peaks_of(tile, cubes, maps, likelihood)
    np.copyto(statistic, np.nan, where=n_fitted == 0)
    return peaks, statistic[tile.inner.slices]


def _peaks_of(tile: Tile, cubes: _Cubes, maps: Floats, likelihood: float) -> Columns:
    field, scene, (statistic, rate, n_fitted) = tile.field, tile.scene, maps
    if field.settings.method == "cash":
        n, height = field.n_amplitudes, statistic
        for_all, for_one = candidate_cut(
            field.lowest_efficiency, likelihood, np.array([n, 1])
        ).tolist()
        row, column = _local_maxima(height, rate, min(for_all, for_one), tile.inner)
        is_high = height[row, column] >= np.where(n_fitted[row, column] < n, for_one, for_all)
        row, column = row[is_high], column[is_high]
        heights = height[row, column]
    else:
        height = _other_method(field, cubes)
        row, column = _local_maxima(
            height, height, _OTHER_METHODS_FRACTION * likelihood, tile.inner
        )
        heights = height[row, column]
        row, column = _best_near(statistic, rate, row, column, field.sizes.patch)
    peaks = {
        "X": column + float(scene.box.left),
        "Y": row + float(scene.box.top),
        "HEIGHT": heights.astype(float),
        "CASH": statistic[row, column].astype(float),
        "RATE": rate[row, column].astype(float),
        "N_AMPLITUDES": n_fitted[row, column].astype(float),
    }
    passing = passes(field, peaks, likelihood)
    return {name: values[passing] for name, values in peaks.items()}


def candidate_cut(
    efficiency: Doubles | float, likelihood: float, n_amplitudes: Doubles | int
) -> Doubles:
    """The map's U below which no fit would reach `likelihood`.

    The fit gains what a source on a pixel's corner loses, and some noise from its position.
    """
    n = np.asarray(n_amplitudes)
    own = (cash_thresholds(likelihood, n + 2) - n) * efficiency
    return np.maximum(own * _CUT_FRACTION + _CUT_FRACTION * n - _POSITION_GAIN, 1)


def passes(field: Field, peaks: Columns, likelihood: float) -> NDArray[np.bool_]:
    if field.settings.method != "cash":
        return (peaks["HEIGHT"] >= _OTHER_METHODS_FRACTION * likelihood) & (
            peaks["N_AMPLITUDES"] > 0
        )
    efficiency = field.psf_sizes(peaks["X"], peaks["Y"]).corner_efficiency
    return peaks["CASH"] >= candidate_cut(efficiency, likelihood, peaks["N_AMPLITUDES"])


def as_candidates(
    field: Field, x: Doubles, y: Doubles, excess_cash: Doubles, core_radius: float = 0
) -> Sources:
    candidates = Sources.zeros(len(x), field.n_amplitudes)
    candidates.x, candidates.y = x, y
    candidates.core_radius, candidates.excess_cash = core_radius, excess_cash
    return candidates


def residual_candidates(
    tile: Tile, residuals: Residuals, likelihood: float, earlier: Sources | None = None
) -> Sources:
    """Point-like and extended excesses over the background and the known sources.

    Points are sought only where the summed images hint at one. Given the candidates of an `earlier`
    search, they are sought about those and in the wings of the sources instead, since elsewhere the
    model is nearly as it was. The stored Cash map is whole, and offers any peak that is passed by.
    """
    cubes, radii = residuals.cubes, _HIDDEN_WING_RADII * tile.sources.wing_radius + _HIDDEN_PX
    if tile.field.settings.method != "cash":
        sought = None
    elif earlier is None:
        sought = _zones_with_hints(tile.field, residuals)
    else:
        places = np.concatenate([tile.sources.xy, earlier.xy])
        sought = _zones_near(tile.scene.box, places, np.append(radii, [_HIDDEN_PX] * len(earlier)))
    peaks = _peaks_of(tile, cubes, _point_maps(tile.scene, cubes, sought), likelihood)
    # The stored Cash map will offer the faint peaks again, unless they hide in another's wings.
    wanted = passes(tile.field, peaks, likelihood + _LEFT_FOR_LATER)
    if len(tile.sources):
        tree = cKDTree(np.column_stack([peaks["X"], peaks["Y"]]))
        for in_wings in tree.query_ball_point(tile.sources.xy, radii):
            wanted[in_wings] = True
    peaks = {name: values[wanted] for name, values in peaks.items()}
    found = [
        as_candidates(tile.field, peaks["X"], peaks["Y"], peaks["CASH"] - peaks["N_AMPLITUDES"])
    ]
    if tile.field.settings.extended:
        found += _wide_candidates(tile, residuals, likelihood)
    return Sources.concatenate(found)


def _zones_with_hints(field: Field, residuals: Residuals) -> NDArray[np.bool_]:
    """(y, x): the PSF zones within a bin of an excess in a coarse Cash map of all the images."""
    side = min(field.sizes.background_block // 4, ZONE_PX)
    counts, expected, exposure = residuals.binned(side)
    height, rate = cash_map(counts, expected, _HINT_TEMPLATE, exposure)
    hints = np.pad((height > _HINT_CASH) & (rate > 0), 1)
    hints = hints[:-2] | hints[1:-1] | hints[2:]
    return block_sums(hints[:, :-2] | hints[:, 1:-1] | hints[:, 2:], ZONE_PX // side)


def _zones_near(box: Box, places: Doubles, radii: Doubles) -> NDArray[np.bool_]:
    """(y, x): the PSF zones of a box that a circle about any of the (n, 2) places touches."""
    near = np.zeros(box.in_blocks(ZONE_PX).shape, bool)
    mark_zones_near(places - (box.left, box.top), radii + 1, near)
    return near


def _wide_candidates(tile: Tile, residuals: Residuals, likelihood: float) -> list[Sources]:
    field, scene, found = tile.field, tile.scene, []
    size = field.sizes.background_block // 2
    nu = field.n_amplitudes + 3
    cut = _WIDE_MAP_FRACTION * float(cash_thresholds(likelihood, nu) - field.n_amplitudes - 3) + 1
    while size <= _WIDEST_BIN_PX:
        counts, expected, exposure = residuals.binned(size)
        height, rate = cash_map(counts, expected, _WIDE_TEMPLATE, exposure)
        row, column = _local_maxima(height, rate * (exposure > 0), cut, tile.inner.in_blocks(size))
        x, y = (
            (column + 0.5) * size - 0.5 + scene.box.left,
            (row + 0.5) * size - 0.5 + scene.box.top,
        )
        x, y = np.minimum(x, tile.box.right - 1), np.minimum(y, tile.box.bottom - 1)
        found.append(as_candidates(field, x, y, height[row, column] - 1, _WIDE_CORE_BINS * size))
        size *= 2
    return found


def _local_maxima(
    height: Floats, rate: Floats, least: float, box: Box
) -> tuple[Integers, Integers]:
    """The rows and columns of the `local_maxima` in a box that are at least so high."""
    height, rate = as_floats(height), as_floats(rate)
    row, column = np.divmod(
        local_maxima(height, rate, np.flatnonzero(height >= least)), height.shape[1]
    )
    inside = box.distance(column, row) <= 0
    return row[inside], column[inside]


def _best_near(
    statistic: Floats, rate: Floats, row: Integers, column: Integers, reach: int
) -> tuple[Integers, Integers]:
    """The highest U within reach of each pixel. A box sees a source alike from anywhere in it, so
    the peak of its map is too far off for the fit to start from."""
    down, across = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    y, x = row[:, None] + down, column[:, None] + across
    heights = np.where(values_at(rate, y, x) > 0, values_at(statistic, y, x), 0)
    best = np.where(heights.max(axis=1) > 0, heights.argmax(axis=1), down.size // 2)
    return row + down[best], column + across[best]


def _other_method(field: Field, cubes: _Cubes) -> Floats:
    """-ln P by another of the paper's methods, with each image's commonest PSF."""
    from poissondet.science.candidates.methods import map_stage  # Most runs never need it.

    stamps = [field.tables[np.bincount(zones.ravel()).argmax()].stamp for zones in field.grid_zones]
    side = max(map(len, stamps))
    psf = np.array([np.pad(stamp, (side - len(stamp)) // 2) for stamp in stamps])
    height = map_stage(field.settings.method, *cubes, psf, field.relative_rates)
    return np.nan_to_num(height).astype(np.float32)
