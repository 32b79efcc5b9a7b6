"""The fit of a piled-up point source to its wings alone."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles, Integers
from poissondet.science.fitting.deblend import with_statistics
from poissondet.science.fitting.group_fit import GroupContext
from poissondet.science.model.sky_marks import MARK_PX, Mark, SkyMarks
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace

_OUTER_CORES = 2.5
"""The wings are fitted out to this many radii of the core. That holds 60% of their counts, and
further out the background and the PSF are less sure."""


class PiledUpCore(NamedTuple):
    """In pixels of the field's grid."""

    xy: Doubles
    radius: float

    def holds(self, sources: Sources) -> np.ndarray:
        return np.asarray(sources.distance_to(self.xy) < self.radius)


@lru_cache(maxsize=4)
def piled_up_cores(marks: SkyMarks) -> list[PiledUpCore]:
    """The circle that has the middle and the area of each marked patch."""
    if marks.bits is None or not marks.any(Mark.PILED_UP):
        return []
    labels = ndimage.label(marks.bits & np.uint8(Mark.PILED_UP))[0]
    return [
        PiledUpCore(
            (np.array([column.mean(), row.mean()]) + 0.5) * MARK_PX - 0.5,
            MARK_PX * np.sqrt(len(row) / np.pi),
        )
        for row, column in ndimage.value_indices(labels, ignore_value=0).values()
    ]


def on_piled_up_core(marks: SkyMarks, sources: Sources) -> np.ndarray:
    holds = [core.holds(sources) for core in piled_up_cores(marks)]
    return np.logical_or.reduce([np.zeros(len(sources), bool), *holds])


def fit_piled_up(work: Workspace) -> None:
    """Make each piled-up core one point, with the rate of its wings, at the head of the list.

    That model is too bright in the core, which only keeps candidates from arising there.
    """
    if cores := piled_up_cores(work.marks):
        points = work.each_place("fit", _fit_wings, np.array([core.xy for core in cores]), cores)
        others = work.sources[~on_piled_up_core(work.marks, work.sources)]
        work.sources = Sources.concatenate([*points, others])


def _fit_wings(tile: Tile, cores: list[PiledUpCore]) -> list[Sources]:
    points = []
    for core in cores:
        context = WingContext(tile, core, tile.index[core.holds(tile.sources)])
        start = Sources.zeros(1, tile.field.n_amplitudes)
        start.xy = core.xy
        fitted = context.fit_until_stable(start)
        point = with_statistics(tile.field, fitted, context.half_width, likelihood=1.0)
        points.append(point[core.holds(point) & (tile.field.rates(point) > 0)])
    return points


def context_at(tile: Tile, xy: Doubles, left_out: Integers) -> GroupContext:
    """The surroundings of a source that is measured alone; on a piled-up core, its wings."""
    for core in piled_up_cores(tile.scene.marks):
        if np.hypot(*(xy - core.xy)) < core.radius:
            return WingContext(
                tile, core, np.union1d(left_out, tile.index[core.holds(tile.sources)])
            )
    return GroupContext(tile, xy, left_out)


class WingContext(GroupContext):
    """Its cut-outs are a ring around a piled-up core, as in the usual cure for pile-up."""

    def __init__(self, tile: Tile, core: PiledUpCore, left_out: Integers) -> None:
        super().__init__(tile, core.xy, left_out)
        outer = min(_OUTER_CORES * core.radius + self.half_light, self.frame.max_aperture)
        self.frame = self.frame._replace(ring_inner=core.radius, ring_outer=outer)
