"""Peaks of the likelihood maps: the places worth a fit."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.records import Columns
from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.fit.cutouts import MIN_COVERAGE
from poissondet.kernels.fit.psf_evaluation import AMPLITUDES, EXCESS_CASH, RADIUS, WING_RADIUS, X, Y
from poissondet.kernels.maps.cash_kernel import fit_amplitude_map
from poissondet.science.maps.cash_map import cash_map
from poissondet.science.model.field import Field
from poissondet.science.model.tile_pixels import Scene
from poissondet.science.model.tile_runner import Tile
from poissondet.science.model.tiles import Box
from poissondet.science.psf.psf_models import King
from poissondet.science.psf.psf_stamps import as_floats, padded_map
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.statistics.det_ml import cash_thresholds

# Extended sources are sought in binned images, with a beta model this many bins in core radius.
_WIDE_CORE_BINS = 1.25
_WIDE_TEMPLATE = psf_stamp(King(core_arcsec=_WIDE_CORE_BINS, slope=1.5), 1, 3)
_WIDEST_BIN_PX = 16
_LEFT_FOR_LATER = 3.0
# The other map stages see less of a source than the fit does, so they must pass more.
_OTHER_METHODS_SHARE = 0.45


def point_maps(scene: Scene, model: Floats) -> tuple[Floats, Floats, Floats]:
    """U against a model, the summed rate, and the number of amplitudes, on the scene's grid."""
    field = scene.field
    counts, expected, exposure = scene.cubes(model)
    maps = padded_map((3, *scene.box.shape))
    for group, share in enumerate(field.rate_per_amplitude):
        members, shares = (
            np.flatnonzero(field.amplitude_index == group),
            as_floats(field.shares / share),
        )
        fit_amplitude_map(
            counts, expected, exposure, members, shares, scene.stamps, MIN_COVERAGE, *maps
        )
    statistic, rate, n_fitted = maps[..., : scene.box.shape[1]]
    return statistic, rate, n_fitted


def find_peaks(tile: Tile, model: Floats, likelihood: float) -> tuple[Columns, Floats]:
    """The tile's peaks that might reach `likelihood` when fitted, and its map of U."""
    field, scene = tile.field, tile.scene
    statistic, rate, n_fitted = point_maps(scene, model)
    if field.settings.method == "cash":
        height = np.where(rate > 0, statistic, np.float32(0))
        lowest = float(candidate_cut(field.lowest_efficiency, likelihood, 1))
    else:
        height, lowest = _other_method(scene, model), _OTHER_METHODS_SHARE * likelihood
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
    return np.maximum(
        (cash_thresholds(likelihood, n + 2) - n) * efficiency * 0.8 + 0.8 * n - 1.5, 1
    )


def passes(field: Field, peaks: Columns, likelihood: float) -> NDArray[np.bool_]:
    if field.settings.method != "cash":
        return (peaks["HEIGHT"] >= _OTHER_METHODS_SHARE * likelihood) & (peaks["N_AMPLITUDES"] > 0)
    efficiency = field.psf_sizes(peaks["X"], peaks["Y"])[:, 2]
    return peaks["CASH"] >= candidate_cut(efficiency, likelihood, peaks["N_AMPLITUDES"])


def as_candidates(
    field: Field, x: Doubles, y: Doubles, strength: Doubles, radius: float = 0
) -> Doubles:
    candidates = np.zeros((len(x), AMPLITUDES + field.n_amplitudes))
    candidates[:, X], candidates[:, Y] = x, y
    candidates[:, RADIUS], candidates[:, EXCESS_CASH] = radius, strength
    return candidates


def residual_candidates(tile: Tile, likelihood: float) -> Doubles:
    """Point-like and extended excesses over the background and the known sources."""
    model = tile.scene.model_image(tile.sources)
    peaks = find_peaks(tile, model, likelihood)[0]
    # The stored Cash map will offer the faint peaks again, unless they hide in another's light.
    wanted = passes(tile.field, peaks, likelihood + _LEFT_FOR_LATER)
    if len(tile.sources):
        tree = cKDTree(np.column_stack([peaks["X"], peaks["Y"]]))
        for lit in tree.query_ball_point(
            tile.sources[:, :2], 0.6 * tile.sources[:, WING_RADIUS] + 3
        ):
            wanted[lit] = True
    peaks = {name: values[wanted] for name, values in peaks.items()}
    found = [
        as_candidates(tile.field, peaks["X"], peaks["Y"], peaks["CASH"] - peaks["N_AMPLITUDES"])
    ]
    if tile.field.settings.extended:
        found += _wide_candidates(tile, model, likelihood)
    return np.concatenate(found)


def _wide_candidates(tile: Tile, model: Floats, likelihood: float) -> list[Doubles]:
    field, scene = tile.field, tile.scene
    counts, expected, exposure = np.zeros((3, *scene.box.shape), np.float32)
    for share, c, m, e in zip(as_floats(field.shares), *scene.cubes(model), strict=True):
        counts += c
        expected += m
        exposure += share * e
    planes, size, found = [counts, expected, exposure], 1, []
    cut = (
        0.7 * float(cash_thresholds(likelihood, field.n_amplitudes + 3) - field.n_amplitudes - 3)
        + 1
    )
    while size < _WIDEST_BIN_PX:
        planes, size = [_halve(plane) for plane in planes], 2 * size
        if size < field.sizes.cell // 2:
            continue
        wide = cash_map(planes[0], planes[1], _WIDE_TEMPLATE, planes[2])
        height = np.where((wide.amplitude > 0) & (planes[2] > 0), wide.statistic, 0)
        row, column = _local_maxima(height, cut, tile.inner.in_cells(size))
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
    height = map_stage(field.settings.method, counts, expected, exposure, psf, field.shares)
    return np.nan_to_num(height).astype(np.float32)
