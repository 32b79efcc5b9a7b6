"""Whether a candidate is a peak, or only a place on a ridge, an edge or a plateau."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.maps.blocks import sample_smoothed
from poissondet.science.model.residuals import Residuals
from poissondet.science.model.sky_marks import ONLY_LONE_POINTS, Mark
from poissondet.science.model.sources import Sources
from poissondet.science.model.tile_pixels import sum_images
from poissondet.science.model.tile_runner import Tile, Workspace

_RING_SIZES = 2.4
"""The ring's radius over the candidate's size. A source has fallen to a tenth or less there."""
_LEAST_RING_BINS = 2.5
"""The smoothing reaches two bins, so a smaller ring would hold the peak itself."""
_N_DIRECTIONS = 32
"""They lie about a bin apart on the ring, so that no ridge passes between two."""
_BENT_DIRECTIONS = 5
"""A ridge may bend, so it leaves the ring in any of these opposite to where it entered."""
_RIDGE, _PLATEAU, _SHOULDER = 0.45, 0.35, 0.7
"""Fractions of the peak: on two opposite sides, on most, and on one.
A PSF that is twice as long as its model stays below them."""
_ISOLATED, _CLEAR_SIGMAS = 0.45, 4.5
"""A peak stands alone if no direction has the first fraction of its height, as a ridge would, and
it rises by the second over the scatter of its ring, which a knot among knots does not."""
_SEEN = 0.3
"""A direction with less than this fraction of the peak's exposure says nothing."""
_SMOOTHED_VARIANCE = (6 / 16) ** 2
"""What `sample_smoothed` leaves of a bin's."""


class Surroundings(NamedTuple):
    """Smoothed residuals per unit of exposure, at each candidate and on a ring round it."""

    peak: Doubles
    noise: Doubles
    ring: Doubles
    """(candidate, direction); 0 where there is no exposure."""

    def is_on_ridge(self) -> NDArray[np.bool_]:
        opposite = np.roll(self.ring, _N_DIRECTIONS // 2, axis=1)
        opposite = ndimage.maximum_filter1d(opposite, _BENT_DIRECTIONS, axis=1, mode="wrap")
        return np.asarray(np.minimum(self.ring, opposite).max(axis=1) > _RIDGE * self.peak)

    def is_peak(self) -> NDArray[np.bool_]:
        """A lenient test, which a source with a fainter neighbour or two passes."""
        on_plateau = np.median(self.ring, axis=1) > _PLATEAU * self.peak
        return ~self.is_on_ridge() & ~on_plateau & (self.ring.max(axis=1) < _SHOULDER * self.peak)

    def less_noise(self) -> "Surroundings":
        """With the ring one standard deviation lower, so that noise alone makes no ridge of it."""
        return self._replace(ring=self.ring - self.noise[:, None])

    def stands_alone(self) -> NDArray[np.bool_]:
        """A strict test for troubled regions, where the ring's own scatter is the true noise."""
        level = np.median(self.ring, axis=1)
        height, scatter = self.peak - level, np.maximum(self.ring.std(axis=1), self.noise)
        highest = self.ring.max(axis=1) - level
        return (highest < _ISOLATED * height) & (height > _CLEAR_SIGMAS * scatter)


def may_be_fitted(tile: Tile, candidates: Sources) -> NDArray[np.bool_]:
    """Any candidate may, but on diffuse emission only a point, and where the model fails only one
    that stands alone."""
    marks = tile.scene.marks.at(candidates.x, candidates.y)
    allowed = ~candidates.is_extended | (marks & np.uint8(Mark.DIFFUSE) == 0)
    doubted = allowed & (marks & np.uint8(ONLY_LONE_POINTS) > 0)
    if doubted.any():
        allowed[doubted] = stand_alone(tile, candidates[doubted])
    return allowed


def stand_alone(tile: Tile, candidates: Sources) -> list[bool]:
    """Among the tile's own sources."""
    return list(surroundings(tile, candidates, Residuals.of_sources(tile)).stands_alone())


def are_on_ridges(work: Workspace, sources: Sources) -> NDArray[np.bool_]:
    """Of fitted sources, in the counts with no source taken out."""
    return np.array(work.each_place("screen", _are_on_ridges, sources.xy, sources), bool)


def _are_on_ridges(tile: Tile, sources: Sources) -> list[bool]:
    residuals = Residuals(tile.scene, tile.scene.pixels.background)
    return list(surroundings(tile, sources, residuals).is_on_ridge())


def surroundings(tile: Tile, candidates: Sources, residuals: Residuals) -> Surroundings:
    """Of the tile's candidates, in the counts less a model of what is known.

    Ridges and diffuse emission are left in: what a poor model of them leaves would look like peaks.
    """
    scene, field = tile.scene, tile.field
    added = scene.added_counts()
    half_light = field.psf_sizes(candidates.x, candidates.y).half_light
    sizes = np.hypot(half_light, candidates.core_radius)
    binnings = 2 ** np.log2(sizes / 1.3).clip(0, 4).astype(int)
    result = Surroundings(
        np.zeros(len(sizes)), np.zeros(len(sizes)), np.zeros((len(sizes), _N_DIRECTIONS))
    )
    for binning in np.unique(binnings).tolist():
        chosen = binnings == binning
        planes = list(residuals.binned(binning))
        if added is not None:
            planes[1] = planes[1] - sum_images(added, side=binning)
        radius = np.maximum(_RING_SIZES * sizes[chosen] / binning, _LEAST_RING_BINS)
        turns = np.exp(2j * np.pi * np.arange(_N_DIRECTIONS) / _N_DIRECTIONS)
        offsets = radius[:, None] * np.append(0, turns)
        x, y = ((candidates.xy[chosen] + 0.5) / binning - 0.5).T[..., None]
        corner = scene.box.top // binning, scene.box.left // binning
        found, expected, lit = _smoothed_at(planes, y + offsets.imag, x + offsets.real, corner)
        excess = (found - expected) / lit.clip(1e-30) * (lit > _SEEN * lit[:, :1])
        variance = _SMOOTHED_VARIANCE * np.maximum(expected[:, 0], np.median(found, axis=1))
        result.peak[chosen], result.ring[chosen] = excess[:, 0], excess[:, 1:]
        result.noise[chosen] = np.sqrt(variance) / lit[:, 0].clip(1e-30)
    return result


def _smoothed_at(
    planes: list[Floats], y: Doubles, x: Doubles, corner: tuple[int, int]
) -> list[Doubles]:
    """The places are rounded to 1/64 of a bin, so that moving them to the corner changes no bit."""
    y, x = (np.rint(64 * at) / 64 - first for at, first in zip((y, x), corner, strict=True))
    return [sample_smoothed(plane, y.ravel(), x.ravel()).reshape(x.shape) for plane in planes]
