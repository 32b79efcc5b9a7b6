"""Finds a field's streaks, arcs and steps, and how strong each is in each of its images."""

from functools import partial
from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Floats, Integers
from poissondet.science.lines.line_fit import height_in, is_more_than_a_row
from poissondet.science.lines.line_model import Kind, Line, profile
from poissondet.science.lines.line_search import find_lines
from poissondet.science.lines.line_seeds import residual_pulls
from poissondet.science.lines.planes import Mask, Planes
from poissondet.science.measurement.merge_components import group_components
from poissondet.science.model.sources import Sources
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.structure.field_planes import Sums
from poissondet.science.structure.field_structure import FieldLine, FieldStructure, summed
from poissondet.science.structure.prominence import are_on_ridges

_SURE_CASH = 60.0
"""The U of a source at about two and a half times the limit."""
_CROWD_PSFS, _CROWD_CASH, _NO_CROWD = 15.0, 200.0, 2
"""A crowd is counted within about the length of a short line. No member counts for more than this
U, and two are no crowd, so that a bright pair does not hide its own readout streak."""
_RIDGE_MARGIN_SIGMAS, _MOST_RIDGE_MARGIN = 0.35, 0.15
"""A ridge's blocks miss its true height by about 0.45 sigma of a source. That raises the false
detections on it as much as a background that is too low by 0.45² × 3.5 / 2 sigma, for a threshold
of 3.5 sigma. So it is raised by that, though by no more than the second fraction."""
_SOURCE_LENGTH_PSFS = 3.0
_QUIET_BINS = 8
"""A square of so many bins a side gives their variance to a fifth."""
_WIDE_BINNING = 4
"""It lets a ridge be as wide as the cores of the largest clusters."""
_STREAKING_CASH = 1e4
"""A readout streak holds a few per cent of its source, so only a very strong one leaves any."""
_OWN_PSFS = 2.5
"""A point has three quarters of its counts within this many half-light radii."""


class _LeftOut(NamedTuple):
    """(y, x) maps of the sources that are not in the model."""

    confusion: Floats
    on_faint: Mask


def add_lines(found: FieldStructure, unfitted: Sources) -> bool:
    """Search the sum of the cameras, and then each. Returns whether there are any.

    `unfitted` are the candidates that look like points and are not yet in the model.
    """
    if not len(found.images):
        return False
    work, sources = found.work, found.work.sources
    # A faint source may be a stretch of a ridge, and would leave a hole in it.
    is_faint = sources.excess_cash <= _SURE_CASH
    is_sure = ~is_faint
    # So may a bright one that the fit has drawn out along it.
    drawn_out = is_sure & sources.is_extended
    is_sure[drawn_out] = ~are_on_ridges(work, sources[drawn_out])
    work.sources = sources[is_sure]
    cameras = found.work.field.camera_bands.camera_of_image[found.images]
    groups = [found.images[cameras == camera] for camera in np.unique(cameras)]
    by_camera = found.sums(groups)
    total = summed(by_camera)
    left_out = _LeftOut(
        _confusion(found, total, sources[is_faint], found.binned(unfitted)),
        found.around(found.binned(sources[is_faint & ~sources.is_extended]), _OWN_PSFS),
    )
    are_shared = _search(found, found.images, total, left_out)
    if len(groups) > 1:
        by_camera = found.sums(groups) if are_shared else by_camera
        for images, sums in zip(groups, by_camera, strict=True):
            _search(found, images, sums, left_out)
    work.sources = sources
    return bool(found.lines)


def _confusion(found: FieldStructure, total: Sums, faint: Sources, unfitted: Sources) -> Floats:
    """(y, x): the sky's variance over Poisson's, 1 + Σ U for each area of a source.

    The sum is over the sources outside the model: the faint ones of the whole field, and the bright
    ones nearby, which crowd in star clusters. Faint ones nearby may be the line itself. In a field
    that is crowded throughout, most sources are not even candidates, so the variance is measured.
    """
    source_area = 2 * np.pi * found.psf_px**2
    of_field = faint.excess_cash.sum() * source_area / max(np.count_nonzero(total.exposure), 1)
    bright, sigma = unfitted[unfitted.excess_cash > _SURE_CASH], _CROWD_PSFS * found.psf_px
    by_y, by_x = (
        np.exp(-0.5 * ((np.arange(n) - at[:, None]) / sigma) ** 2)
        for n, at in zip(total.counts.shape, (bright.y, bright.x), strict=True)
    )
    crowd = by_y.T @ (by_x * bright.excess_cash.clip(max=_CROWD_CASH)[:, None])
    nearby = (crowd - _NO_CROWD * _CROWD_CASH).clip(0) / _CROWD_PSFS**2
    least = _quiet_dispersion(total.planes(), found.psf_px)
    return np.asarray(np.maximum(1 + of_field + nearby, least), np.float32)


def _quiet_dispersion(planes: Planes, psf_px: float) -> float:
    """The variance over Poisson's of bins that hold a source, in the field's quieter parts."""
    side = round(_SOURCE_LENGTH_PSFS * psf_px)
    pulls = residual_pulls(planes, side)[0]
    squares, n_used = block_sums(np.array([pulls**2, pulls != 0]), _QUIET_BINS)
    is_full = n_used > _QUIET_BINS**2 / 2
    return float(np.quantile(squares[is_full] / n_used[is_full], 0.25)) if is_full.any() else 1.0


def _search(found: FieldStructure, images: Integers, sums: Sums, left_out: _LeftOut) -> bool:
    # No cluster is quite a beta model, so its light is as little to be relied on as a point's.
    alike = sums._replace(points=sums.points + sums.extended, extended=np.zeros_like(sums.points))
    planes = alike.planes()
    between = planes._replace(weight=planes.weight * ~left_out.on_faint)
    is_wanted = partial(is_more_than_a_row, planes=planes, between=between, psf_px=found.psf_px)
    lines = find_lines(planes, found.psf_px, set(Kind), left_out.confusion, is_wanted)
    if lines:
        each = found.each_image(images) if len(images) > 1 else {int(images[0]): sums}
        found.lines += [_in_each_image(found, line, each) for line in lines]
        found.apply()
    return bool(lines)


def _in_each_image(found: FieldStructure, line: Line, each: dict[int, Sums]) -> FieldLine:
    if line.kind is Kind.RIDGE:
        sigmas_a_source = np.sqrt(line.cash * _SOURCE_LENGTH_PSFS * found.psf_px / line.length)
        margin = min(_RIDGE_MARGIN_SIGMAS / sigmas_a_source, _MOST_RIDGE_MARGIN)
        scales = found.spectrum(*profile(line, found.misfit.shape, (0, 0)), each)
        return FieldLine(line, (1 + margin) * scales)
    scales = np.zeros(found.work.field.n_images)
    for image, sums in each.items():
        scales[image] = height_in(sums.planes(), line, found.psf_px) if len(each) > 1 else 1
    return FieldLine(line, scales)


def add_wide_streaks(found: FieldStructure) -> bool:
    """The readout streaks of the brightest extended source: straight, through it, and as wide."""
    work, sources = found.work, found.work.sources
    strengths = sources.excess_cash * sources.is_extended
    if not len(found.images) or strengths.max(initial=0) < _STREAKING_CASH:
        return False
    components = next(
        each for each in group_components(work.field, sources) if strengths.argmax() in each
    )
    source = found.binned(sources[components[0]])
    # The other extended sources may be pieces of the streak.
    work.sources = sources[~sources.is_extended | np.isin(np.arange(len(sources)), components)]
    each = found.each_image(found.images)
    work.sources = sources
    planes = summed(each.values()).planes().binned(_WIDE_BINNING)
    for line in (
        one.scaled(_WIDE_BINNING) for one in find_lines(planes, found.psf_px, {Kind.RIDGE})
    ):
        miss = abs(line.curve.coordinates(source.x, source.y)[1][0])
        if miss < line.width + source.core_radius[0] and line.sag < line.width:
            found.wide_ridges.append(_in_each_image(found, line, each))
    if found.wide_ridges:
        found.apply()
    return bool(found.wide_ridges)
