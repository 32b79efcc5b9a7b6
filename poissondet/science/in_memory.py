"""The method on one visit that is held in memory."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissondet.science.calibration import Calibrator
from poissondet.science.catalogue import tabulate
from poissondet.science.field import Field
from poissondet.science.records import Columns
from poissondet.science.scene import Cubes, VisitLoader
from poissondet.science.search import search_field
from poissondet.science.selection import choose_threshold, fit_peaks, select
from poissondet.science.tiles import Box
from poissondet.science.workspace import Workspace, Writer
from poissondet.settings.science import SelectionSettings


def workspace(
    field: Field, cubes: Cubes, given: Sequence[bool], tile_size: int | None = None
) -> Workspace:
    """`given` says which images' backgrounds the cubes hold."""

    def read(box: Box) -> Cubes:
        window = (..., *box.slices)
        counts, exposure = (np.ascontiguousarray(cube[window]) for cube in cubes[:2])
        return Cubes(
            counts, exposure, None if cubes.background is None else cubes.background[window].copy()
        )

    return Workspace(field, VisitLoader(read, ~np.array(given)), tile_size=tile_size)


def discard(name: str, box: Box, values: NDArray[np.float32]) -> None:
    """The `Writer` that keeps nothing."""


def find_sources(
    work: Workspace, settings: SelectionSettings, write: Writer = discard
) -> tuple[Columns, Columns]:
    """Detections and photometry, as a run would give them."""
    peaks, likelihood = search_field(work, write), settings.min_likelihood
    if settings.false_per_field is not None:
        likelihood = choose_threshold(Calibrator(work), settings).likelihood
    fit_peaks(work, peaks, likelihood)
    return tabulate(work.field, select(work, likelihood))
