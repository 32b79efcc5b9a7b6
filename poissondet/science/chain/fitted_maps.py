"""The maps that show a finished fit: counts, exposure, background, model, residual and U."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from poissondet.common.typing import Floats
from poissondet.kernels.fit.cutouts import MIN_COVERAGE
from poissondet.kernels.maps.cash_kernel import AmplitudeMaps, SharedAmplitudes, fit_amplitude_map
from poissondet.kernels.maps.panels import MapInputs
from poissondet.science.candidates.peaks import point_maps
from poissondet.science.model.tile_runner import Tile, Workspace, unexposed_value
from poissondet.science.model.tiles import Box, plan_tiles
from poissondet.science.pixels.kernel_arrays import as_floats, padded_map
from poissondet.science.sensitivity.limit_maps import map_limits
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.settings.method_settings import SelectionSettings

MAP_NAMES = ("counts", "exposure", "background", "model", "residual", "cash")

TILE_PIXELS = 8_000_000
"""Of all images together. A tile is held about ten times over, so this is about 0.3 GB. It lets
an XMM observation of 15 images be one tile."""
SMALLEST_TILE_PX = 128
"""Below this the margins cost far more time than the smaller tile saves in memory."""


class TileMaps:
    """The maps of one tile on the field's grid, by their names in `MAP_NAMES`.

    The model is the background plus the fitted sources, and the residual is the counts less the
    model. `cash` is the statistic U of a point source at each pixel against the background alone
    (Stewart 2009). Pixels that the fit did not use are 0, and NaN in `cash`.
    """

    def __init__(self, tile: Tile) -> None:
        self.box, self._tile, self._scene = tile.box, tile, tile.scene

    def of_images(self, name: str) -> Floats:
        """An (image, y, x) array."""
        if name == "residual":
            return self.of_images("counts") - self.of_images("model")
        cube = self._cash_of_images() if name == "cash" else self._cubes[name]
        return cube[(..., *self._tile.inner.slices)]

    def of_field(self, name: str) -> Floats:
        """The (y, x) sum over images. Images that share an amplitude are fitted together for U."""
        if name != "cash":
            return self.of_images(name).sum(axis=0, dtype=float).astype(np.float32)
        statistic, _, n_fitted = point_maps(self._scene, self._scene.pixels.background)
        return np.where(n_fitted > 0, statistic, np.float32("nan"))[self._tile.inner.slices]

    @cached_property
    def _cubes(self) -> dict[str, Floats]:
        model = self._scene.cubes(self._scene.model_image(self._tile.sources))[1]
        counts, background, exposure = self._scene.cubes(self._scene.pixels.background)
        cubes = {"counts": counts, "background": background, "model": model}
        return {name: cube * (exposure > 0) for name, cube in cubes.items()} | {
            "exposure": exposure
        }

    def _cash_of_images(self) -> Floats:
        scene = self._scene
        counts, rates = self._cubes["counts"], scene.field.relative_rates
        inputs = MapInputs(
            self._cubes["background"], self._cubes["exposure"], as_floats(rates / rates.max())
        )
        result = np.empty_like(counts)
        for image, plane in enumerate(result):
            maps = padded_map((3, *scene.box.shape))
            alone = SharedAmplitudes(np.array([image]), np.arange(2), MIN_COVERAGE, exact=False)
            fit_amplitude_map(counts, inputs, scene.stamps, alone, AmplitudeMaps(*maps))
            statistic, _, n_fitted = maps[..., : scene.box.shape[1]]
            plane[:] = np.where(n_fitted > 0, statistic, np.nan)
        return result


def visit_maps(work: Workspace, use: Callable[[TileMaps], None]) -> None:
    """Hand over the maps of a fitted field tile by tile, so that its size does not bound memory."""
    field, shape = work.field, work.field.grid.shape
    work = work.fork(replace(field, exposed=None), work.load)
    if field.n_images * shape[0] * shape[1] > TILE_PIXELS:
        margin = field.sizes.margin
        side = max(int(np.sqrt(TILE_PIXELS / field.n_images)) - 2 * margin, SMALLEST_TILE_PX)
        work.tiling = plan_tiles(shape, field.n_images, margin, side)
    work.each_tile("maps", lambda tile: use(TileMaps(tile)))


def whole_maps(work: Workspace, names: Sequence[str], image: int | None) -> dict[str, Floats]:
    """(y, x) maps of one image, or for None of the whole field."""
    maps = {name: np.empty(work.field.grid.shape, np.float32) for name in names}
    visit_maps(work, partial(_copy_into, maps, image))
    return maps


def whole_limit_maps(
    work: Workspace, likelihood: float, settings: SelectionSettings
) -> dict[str, Floats]:
    """The (y, x) maps that a run stores beside its detections, such as `sensitivity`."""
    maps: dict[str, Floats] = {}

    def keep(name: str, box: Box, values: Floats) -> None:
        if name not in maps:
            maps[name] = np.full(work.field.grid.shape, unexposed_value(name), np.float32)
        maps[name][box.slices] = values

    corrected = settings.limit == "calibrated"
    completeness = Calibrator(work).completeness(likelihood, corrected=corrected)
    map_limits(work, likelihood, completeness.correction, keep)
    return maps


def _copy_into(maps: dict[str, Floats], image: int | None, tile: TileMaps) -> None:
    for name, whole in maps.items():
        part = tile.of_field(name) if image is None else tile.of_images(name)[image]
        whole[tile.box.slices] = part
