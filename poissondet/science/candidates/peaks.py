"""Peaks of the likelihood maps: the places worth a fit."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.base.strips import MapInputs
from poissondet.kernels.fit.cutouts import MIN_COVERAGE
from poissondet.kernels.maps.cash_kernel import AmplitudeMaps, fit_amplitude_map
from poissondet.science.maps.cash_map import cash_map
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import Scene
from poissondet.science.model.tile_runner import Tile
from poissondet.science.model.tiles import Box
from poissondet.science.psf.psf_models import King
from poissondet.science.psf.psf_stamps import as_floats, padded_map
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.statistics.det_ml import cash_thresholds

_WIDE_CORE_BINS = 1.25
"""Extended sources are sought in binned images, with a beta model this many bins in core radius.
That is about the smallest that the bins still sample."""
_WIDE_TEMPLATE = psf_stamp(King(core_arcsec=_WIDE_CORE_BINS, slope=1.5), 1, 3)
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


def point_maps(scene: Scene, model: Floats) -> tuple[Floats, Floats, Floats]:
    """U against a model, the summed rate, and the number of amplitudes, on the scene's grid."""
    field = scene.field
    counts, expected, exposure = scene.cubes(model)
    maps = padded_map((3, *scene.box.shape))
    for index, rate_per_amplitude in enumerate(field.rate_per_amplitude):
        members = np.flatnonzero(field.amplitude_index == index)
        inputs = MapInputs(expected, exposure, as_floats(field.relative_rates / rate_per_amplitude))
        fit_amplitude_map(counts, inputs, members, scene.stamps, MIN_COVERAGE, AmplitudeMaps(*maps))
    statistic, rate, n_fitted = maps[..., : scene.box.shape[1]]
    return statistic, rate, n_fitted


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
    field, scene = tile.field, tile.scene
    statistic, rate, n_fitted = point_maps(scene, model)
    if field.settings.method == "cash":
        height = np.where(rate > 0, statistic, np.float32(0))
        lowest = float(candidate_cut(field.lowest_efficiency, likelihood, 1))
    else:
        height, lowest = _other_method(scene, model), _OTHER_METHODS_FRACTION * likelihood
    row, column = _local_maxima(height, lowest, tile.inner)
    peaks = {
        "X": column + float(scene.box.left),
        "Y": row + float(scene.box.top),
        "HEIGHT": height[row, column].astype(float),
        "CASH": statistic[row, column].astype(float),
        "RATE": rate[row, column].astype(float),
        "N_AMPLITUDES": n_fitted[row, column].astype(float),
    }
    passing = passes(field, peaks, likelihood)
    statistic[n_fitted == 0] = np.nan
    return {name: values[passing] for name, values in peaks.items()}, statistic[tile.inner.slices]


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


def residual_candidates(tile: Tile, likelihood: float) -> Sources:
    """Point-like and extended excesses over the background and the known sources."""
    model = tile.scene.model_image(tile.sources)
    peaks = find_peaks(tile, model, likelihood)[0]
    # The stored Cash map will offer the faint peaks again, unless they hide in another's wings.
    wanted = passes(tile.field, peaks, likelihood + _LEFT_FOR_LATER)
    if len(tile.sources):
        tree = cKDTree(np.column_stack([peaks["X"], peaks["Y"]]))
        radii = _HIDDEN_WING_RADII * tile.sources.wing_radius + _HIDDEN_PX
        for in_wings in tree.query_ball_point(tile.sources.xy, radii):
            wanted[in_wings] = True
    peaks = {name: values[wanted] for name, values in peaks.items()}
    found = [
        as_candidates(tile.field, peaks["X"], peaks["Y"], peaks["CASH"] - peaks["N_AMPLITUDES"])
    ]
    if tile.field.settings.extended:
        found += _wide_candidates(tile, model, likelihood)
    return Sources.concatenate(found)


def _wide_candidates(tile: Tile, model: Floats, likelihood: float) -> list[Sources]:
    field, scene = tile.field, tile.scene
    counts, expected, exposure = np.zeros((3, *scene.box.shape), np.float32)
    for relative_rate, c, m, e in zip(
        as_floats(field.relative_rates), *scene.cubes(model), strict=True
    ):
        counts += c
        expected += m
        exposure += relative_rate * e
    planes, size, found = [counts, expected, exposure], 1, []
    nu = field.n_amplitudes + 3
    cut = _WIDE_MAP_FRACTION * float(cash_thresholds(likelihood, nu) - field.n_amplitudes - 3) + 1
    while size < _WIDEST_BIN_PX:
        planes, size = [_halve(plane) for plane in planes], 2 * size
        if size < field.sizes.background_block // 2:
            continue
        wide = cash_map(planes[0], planes[1], _WIDE_TEMPLATE, planes[2])
        height = np.where((wide.amplitude > 0) & (planes[2] > 0), wide.statistic, 0)
        row, column = _local_maxima(height, cut, tile.inner.in_blocks(size))
        x, y = (
            (column + 0.5) * size - 0.5 + scene.box.left,
            (row + 0.5) * size - 0.5 + scene.box.top,
        )
        x, y = np.minimum(x, tile.box.right - 1), np.minimum(y, tile.box.bottom - 1)
        found.append(as_candidates(field, x, y, height[row, column] - 1, _WIDE_CORE_BINS * size))
    return found


def _halve(plane: Floats) -> Floats:
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        plane = np.pad(plane, [(0, size % 2) for size in plane.shape])
    rows = plane[::2] + plane[1::2]
    return rows[:, ::2] + rows[:, 1::2]


def _local_maxima(
    height: Floats, lowest: float | Doubles, box: Box
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Pixels of the box above their eight neighbours; of equals, the first in reading order."""
    row, column = np.divmod(np.flatnonzero(height[box.slices] >= np.float32(lowest)), box.shape[1])
    row, column = row + box.top, column + box.left
    for step in ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, -1), (1, -1), (-1, 1)):
        y, x = row + step[0], column + step[1]
        inside = (y >= 0) & (y < height.shape[0]) & (x >= 0) & (x < height.shape[1])
        here, there = height[row, column], height[y * inside, x * inside]
        higher = ~inside | (here >= there if step > (0, 0) else here > there)
        row, column = row[higher], column[higher]
    return row, column


def _other_method(scene: Scene, model: Floats) -> Floats:
    """-ln P by another of the paper's methods, with each image's commonest PSF."""
    from poissondet.science.candidates.methods import map_stage  # Most runs never need it.

    field = scene.field
    stamps = [field.tables[np.bincount(zones.ravel()).argmax()].stamp for zones in field.grid_zones]
    side = max(map(len, stamps))
    psf = np.array([np.pad(stamp, (side - len(stamp)) // 2) for stamp in stamps])
    counts, expected, exposure = scene.cubes(model)
    height = map_stage(field.settings.method, counts, expected, exposure, psf, field.relative_rates)
    return np.nan_to_num(height).astype(np.float32)
