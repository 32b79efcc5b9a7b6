"""Small jobs that call every kernel, with the types of arguments that a run gives it.

They are in two sets, which two processes can compile side by side. Run as a program, this module
does the second.
"""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from poissondet.kernels.fit.cutouts import cut_out
from poissondet.kernels.fit.significance import Significance
from poissondet.kernels.maps import regrid
from poissondet.kernels.maps.peak_search import local_maxima, mark_zones_near
from poissondet.science.background.background_map import update_background
from poissondet.science.candidates.cash_method import Cash
from poissondet.science.candidates.map_method import Patch
from poissondet.science.candidates.peaks import as_candidates
from poissondet.science.chain.in_memory import (
    array_field,
    clean_cubes,
    workspace,
)
from poissondet.science.fitting.group_fit import GroupContext
from poissondet.science.fitting.iterative_fit import fit_iteratively
from poissondet.science.lines.curves import Curve
from poissondet.science.lines.line_contrast import Stretch
from poissondet.science.lines.line_model import Kind, Line
from poissondet.science.lines.line_seeds import find_seeds
from poissondet.science.lines.planes import Planes
from poissondet.science.maps.cash_map import cash_map
from poissondet.science.maps.sensitivity_map import DetectionRule, formula_limits
from poissondet.science.measurement.detection_table import measure_sources
from poissondet.science.measurement.forced_photometry import forced_photometry
from poissondet.science.model.field import IDENTITY_WARP
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.psf.psf_models import Gaussian
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.structure.prominence import are_on_ridges
from poissondet.settings import Settings

_MIDDLE, _SOURCE_COUNTS, _LIKELIHOOD = 16, 200, 6.0


def fit_and_calibrate() -> None:
    """The first set. It needs no map, since the background and the source's place are given."""
    work = _one_source(background=1)
    fit_iteratively(work, _candidate(work), _LIKELIHOOD)
    work.each_tile("fit", _fit_singly)
    calibrator = Calibrator(work)
    calibrator.false_rate(_LIKELIHOOD)
    calibrator.completeness(_LIKELIHOOD)


def map_and_measure() -> None:
    """The second set. It ends with what calls the fit, which by then is in the cache."""
    ones = np.ones((32, 32), np.float32)
    work = _one_source(background=None)
    update_background(work)
    are_on_ridges(work, _candidate(work))
    cash_map(ones, 1, [[1]])
    local_maxima(ones, ones, np.arange(1))
    mark_zones_near(np.ones((1, 2)), np.ones(1), ones > 0)
    formula_limits(ones, [[1]], None, DetectionRule())
    Cash("free").fit(Patch.flat(np.ones((3, 3)), 1), np.ones((1, 1, 9)))
    guess = Line(Kind.RIDGE, Curve(16, 16, 0), 1, np.array([-9.0, 9.0]), np.zeros(1), 0)
    planes = Planes(*[ones] * 5)
    stretch = Stretch(planes, guess, 1)
    stretch.information_and_score(stretch.measured(guess.edges), 0.0)
    stretch.cuts(0, 2, 1)
    find_seeds(planes, 1, {Kind.RIDGE}, 5)
    nearest = regrid.nearest_pixels(IDENTITY_WARP, (0, 32, 0, 32), (0, 32, 0, 32))
    for move in (regrid.add_at, regrid.take_from):
        move(ones.ravel(), nearest, 1.0, ones.flatten())

    work.sources = _candidate(work)
    measure_sources(work)
    forced_photometry(work, work.sources.x, work.sources.y, 0.9)


@contextmanager
def without_collecting() -> Iterator[None]:
    """The compiler makes millions of objects that live on, and looking at them takes seconds."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def _one_source(background: float | None) -> Workspace:
    """In two images, since one amplitude needs fewer kernels."""
    shape = Gaussian(sigma_arcsec=1)
    counts = np.rint(1 + _SOURCE_COUNTS * psf_stamp(shape, 1, _MIDDLE))
    cubes = clean_cubes(np.array([counts, counts]), background, None)
    return workspace(array_field(cubes, shape, Settings()), cubes, [background is not None] * 2)


def _fit_singly(tile: Tile) -> Significance:
    """As a group does whose shape is in doubt, and a source that is to measure the PSF."""
    context, sources = GroupContext(tile, tile.sources.xy[0], tile.index), tile.sources
    cuts = cut_out(
        tile.scene.pixels,
        tile.field.psf_tables,
        sources.rows,
        np.zeros(1),
        sources.rows,
        tile.index,
    )
    return context.fit(sources, cuts).significance


def _candidate(work: Workspace) -> Sources:
    place = np.full(1, float(_MIDDLE))
    return as_candidates(work.field, place, place, np.full(1, float(_SOURCE_COUNTS)))


if __name__ == "__main__":
    with without_collecting():
        map_and_measure()
        os._exit(0)  # All is in the cache, and freeing those objects would keep the user waiting.
