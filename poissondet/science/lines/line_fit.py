"""Follows a seed to the ends of its line, and fits the line's course, width and height."""

import math

import numpy as np
from scipy import ndimage

from poissondet.common.typing import Doubles
from poissondet.kernels.lines.line_sums import LEAST_SEEN
from poissondet.science.lines.line_contrast import LEAST_CONTRAST, Contrast, Stretch
from poissondet.science.lines.line_model import Kind, Line, wing_profile
from poissondet.science.lines.planes import Planes

_MAX_ROUNDS = 12
_PROMISE = (0.2, 0.3, 0.45, 0.6)
"""The part of the final Cash statistic that a seed must show in its first rounds. Growth seldom
saves a weaker one, and most seeds are noise."""
_SETTLED_WIDTHS = 0.15
"""A shift of this many widths changes the height that is measured by under 1%."""
_LONGEST_STEP = 2.5
"""In widths. Further than that the profile says nothing of where the line is."""
_NARROWEST_PX = 0.3
"""The spread of a pixel itself."""
# These lengths are in half-light radii of the PSF.
_WIDEST = 2.5
"""Wider emission is left to the extended sources and the diffuse regions."""
_SHORTEST = 9.0
"""A shorter ridge may as well be two or three sources."""
_TIGHTEST = 22.0
"""A tighter curve is the rim of a source or a nebula."""
_SHORTEST_BLOCK = 5.0
"""So that no block can stand in for a source."""
_FADING = 0.75
"""A line may fade, so its ends are sought for this power of its mean contrast."""
_FADED = 0.04
"""A block with less than this fraction of the highest one holds nothing."""
_PIECE = 3.0
"""About the length of a source, so that the pieces of a row of them differ."""
_FAINT_PIECE, _UNBROKEN = 0.3, 0.75
"""This fraction of the pieces must have that of the mean height. Noise takes about a tenth."""
_PAVED, _BETWEEN_SOURCES, _SURE_BETWEEN = 0.4, 0.65, 100.0
"""Unless less than the first fraction of a ridge lies between sources, it must keep the second of
its height there, or this Cash statistic. A row of sources at the limit keeps under half."""
_SLENDER = 10.0
"""A ridge is this many times as long as its sigma. An elongated cluster is not."""
_CURVATURE_PRIOR = 1 / 120
"""Per pixel. Stray-light arcs and the edges of fields of view are flatter than this."""
_MOST_WINGS = 1.0
"""No X-ray mirror has more."""
_LOPSIDED = 0.45
"""With less of its contrast than this on one side, a ridge or gap is the flank of a step."""
_SLOPE_BESIDE, _RETURN_BESIDE = 0.4, 0.6
"""Fractions of a step. A slope goes on beside it by more, and a ridge or gap turns back by more."""


def fit_line(planes: Planes, line: Line, psf_px: float, least_cash: float) -> Line | None:
    """The line through a guess, or None if the counts there are better taken for something else.

    The course is a circular arc, fitted by Fisher scoring of the Poisson likelihood. In turn with
    that the ends move out, for as long as the likelihood of the line's going on is positive, and
    its length is cut into blocks of constant height.

    Parameters
    ----------
    planes
        With every other line that is known in their model.
    line
        A seed's first guess, whose `cash` is 0, or the result of an earlier fit.
    psf_px
        The PSF's half-light radius, in pixels of the planes.
    least_cash
        The Cash statistic that the line must reach.
    """
    sound = None
    for number in range(2 if line.cash else 0, _MAX_ROUNDS):
        stretch = Stretch(planes, line, psf_px)
        before = _seen_part(stretch, line.edges[[0, -1]])
        line = stretch.measured(before)
        promise = _PROMISE[min(number, len(_PROMISE) - 1)] * least_cash
        if not line.heights[0] > 0 or line.cash < promise or not _is_even(stretch, line, promise):
            return _finished(planes, sound, psf_px, least_cash)
        if number > 1 and _is_unbroken(stretch, line):
            sound = line
        elif number > 2:
            # It has grown past its true end, or it never was a line.
            return _finished(planes, sound, psf_px, least_cash)
        ends = _ends(stretch, line) if number else before
        is_tight = abs(line.curve.curvature) * _TIGHTEST * psf_px > 1
        if ends[1] - ends[0] < _SHORTEST * psf_px or is_tight:
            return None
        line, shift = _refined(
            stretch, stretch.measured(_blocks(stretch, ends) if number > 1 else ends)
        )
        is_settled = np.abs(ends - before).max() <= 1 + 0.03 * line.length
        if number > 1 and shift < _SETTLED_WIDTHS and is_settled:
            break
    return _finished(planes, line, psf_px, least_cash)


def _finished(planes: Planes, line: Line | None, psf_px: float, least_cash: float) -> Line | None:
    """The line with its final blocks, if it passes every test."""
    if line is None:
        return None
    stretch = Stretch(planes, line, psf_px, 1 if line.kind is Kind.GAP else 2)
    line = stretch.measured(_blocks(stretch, line.edges[[0, -1]]))
    if line.cash < least_cash or not _is_even(stretch, line, least_cash):
        return None
    if not (_is_unbroken(stretch, line) and _is_sharp(stretch, line, least_cash)):
        return None
    if line.kind is not Kind.GAP:
        line = (_without_slope if line.kind is Kind.STEP else _with_wings)(stretch, line)
    return _continued_off_the_field(stretch, _trimmed(line))


def _seen_part(stretch: Stretch, ends: Doubles) -> Doubles:
    """The ends, drawn in to the first and last place that has usable pixels on and beside it."""
    at_places = stretch.at_places
    seen = (at_places.on_expected > 0) & (at_places.off_expected > 0)
    along = seen.nonzero()[0] + stretch.start
    first, stop = along.searchsorted(ends).tolist()
    return np.array([along[first], along[stop - 1] + 1.0]) if stop > first else ends


def height_in(planes: Planes, line: Line, psf_px: float) -> float:
    """The factor on a step's or gap's heights in one of the images that it was found in.

    Where the image has too few counts to tell, the factor stays near 1.
    """
    stretch = Stretch(planes, line, psf_px)
    blocks, heights = stretch.blocks(line.edges), stretch.measured(line.edges).heights
    information = 1 / (1 / (blocks.on + 0.5) + 1 / (blocks.off + 0.5))
    return float((information @ (heights * line.heights) + 1) / (information @ line.heights**2 + 1))


def is_more_than_a_row(line: Line, planes: Planes, between: Planes, psf_px: float) -> bool:
    """Whether a ridge shows between the faint sources on it, whose pixels `between` leaves out.

    With few counts its pieces are too long to tell, since each holds a source of the row.
    """
    if line.kind is not Kind.RIDGE:
        return True
    whole, rest = (
        Stretch(each, line, psf_px).blocks(line.edges[[0, -1]]) for each in (planes, between)
    )
    is_paved = rest.on_expected[0] < _PAVED * whole.on_expected[0]
    is_as_high = rest.ratio[0] - 1 > _BETWEEN_SOURCES * (whole.ratio[0] - 1)
    return bool(is_paved or is_as_high or rest.signed_cash[0] > _SURE_BETWEEN)


def _ends(stretch: Stretch, line: Line) -> Doubles:
    """The run of places with the highest likelihood for the line against none (Page 1954)."""
    contrast = stretch.at_places
    ratio = stretch.blocks(line.edges).ratio[0]
    if line.kind is Kind.STEP:
        # Either level may go on past its end, so only their ratio at each place can count.
        ratio = ratio**_FADING
        fraction = contrast.on_expected / (contrast.on_expected + contrast.off_expected + 1e-9)
        logs = contrast.on * np.log(ratio)
        logs -= (contrast.on + contrast.off) * np.log(1 - fraction + fraction * ratio)
    else:
        sky = stretch.smooth_level(stretch.bands[-1] + stretch.bands[1]) * contrast.on_expected
        if line.kind is Kind.RIDGE:
            # A ridge adds counts, so its contrast is low where the sky is bright.
            ratio = 1 + line.heights[0] * contrast.on_per_height / (sky + 1e-9)
        ratio = ratio**_FADING
        logs = contrast.on * np.log(ratio) - sky * (ratio - 1)
    # Each place's part is capped, so that a source past the end does not draw the line to itself.
    local = ndimage.uniform_filter1d(logs, int(2 * stretch.psf_px) * 2 + 1, output=logs.copy())
    inside = local[slice(*stretch.places(line.edges))]
    cap = 2 * max(inside.mean(), 0) + 2 * inside.std() if len(inside) else 0
    running = np.append(0, np.cumsum(logs - np.maximum(local - cap, 0) - 1e-3))
    stop = int(np.argmax(running - np.minimum.accumulate(running)))
    return np.array([np.argmin(running[: stop + 1]), stop], float) + stretch.start


def _blocks(stretch: Stretch, ends: Doubles) -> Doubles:
    """The edges of blocks of constant height."""
    start, stop = stretch.places(ends).tolist()
    cuts = stretch.cuts(start, stop, math.ceil(_SHORTEST_BLOCK * stretch.psf_px))
    return np.array([start, *cuts, stop], float) + stretch.start


def _refined(stretch: Stretch, line: Line) -> tuple[Line, float]:
    """One step of Fisher scoring in offset, angle, curvature and width, and its size in widths."""
    middle, half = float(round((line.edges[0] + line.edges[-1]) / 2)), line.length / 2
    information, pull = stretch.information_and_score(line, middle)
    sag_per_curvature = half**2 / 2
    stiffness = (_CURVATURE_PRIOR * sag_per_curvature) ** -2
    pull[2] -= stiffness * line.curve.curvature * sag_per_curvature
    # The damping holds a faint line to steps of about its width.
    damping = np.array([0.3, 0.3, 0.3, 0, 0]) / max(line.width, 1) ** 2 + [0, 0, stiffness, 4, 1]
    shift, tilt, sag, growth, _ = np.linalg.solve(information + np.diag(damping), pull).tolist()
    size = max(abs(shift), abs(shift + sag) + abs(tilt))
    part = 1 / max(size / (_LONGEST_STEP * max(line.width, 1)), 1)
    width = line.width * np.exp(min(max(growth, -0.35), 0.35))
    # A sharp profile feels only a small error of its course, so it stays blunt until that is right.
    width = min(
        max(width, _NARROWEST_PX, min(0.7 * size, stretch.psf_px)), _WIDEST * stretch.psf_px
    )
    curve = line.curve.moved(
        middle, part * shift, part * tilt / half, part * sag / sag_per_curvature
    )
    change = max(size / max(line.width, 0.7), abs(np.log(width / line.width)))
    return line._replace(curve=curve, width=float(width), edges=line.edges - middle), change


def _is_even(stretch: Stretch, line: Line, least_cash: float) -> bool:
    """Whether it would stand without the best quarter of its length, as a few sources would not."""
    n_parts = max(int(line.length / (_SHORTEST_BLOCK * stretch.psf_px)), 3)
    parts = stretch.blocks(line.even_edges(n_parts))
    weaker = np.argsort(stretch.sign * parts.signed_cash)[: n_parts - (n_parts + 3) // 4]
    cash = stretch.sign * parts.pooled(weaker).signed_cash[0] / stretch.dispersion
    return bool(cash > max(0.25 * least_cash, 0.08 * line.cash))


def _is_unbroken(stretch: Stretch, line: Line) -> bool:
    """Whether it shows along most of its length, as a row of sources or of knots does not."""
    # Each piece is to be worth 2 sigma or more.
    n_pieces = max(int(min(line.length / (_PIECE * stretch.psf_px), line.cash / 4)), 4)
    pieces = stretch.blocks(line.even_edges(n_pieces))
    seen = pieces.on_expected > LEAST_SEEN * pieces.on_expected.mean()
    heights = stretch.sign * (pieces.ratio - 1)
    if line.kind is Kind.RIDGE:
        heights = (pieces.on - pieces.on_expected * pieces.level) / (pieces.on_per_height + 1e-9)
    elif line.kind is Kind.STEP:
        heights = np.log(pieces.ratio)
    return bool(np.mean(heights[seen] > _FAINT_PIECE * heights[seen].mean()) >= _UNBROKEN)


def _is_sharp(stretch: Stretch, line: Line, least_cash: float) -> bool:
    """Whether a step is no slope, and a ridge or gap differs from the sky on both sides."""
    ends = line.edges[[0, -1]]
    whole = stretch.blocks(ends)
    jump = stretch.sign * np.log(whole.ratio[0])
    if jump < LEAST_CONTRAST or line.width > 0.99 * _WIDEST * stretch.psf_px:
        return False
    if line.length < _SLENDER * line.width:
        return False
    if line.kind is Kind.STEP:
        changes = _changes_beside(stretch, line)[0] / jump
        # A level that was smoothed across the step turns back too, but on both sides.
        shared = min(changes.max(), 0) if len(changes) > 1 else 0
        return all(shared - _RETURN_BESIDE < change < _SLOPE_BESIDE for change in changes)
    sides = [whole.against(stretch.band_blocks(side, ends)) for side in (-1, 1)]
    seen = [side for side in sides if side.off_expected[0] > LEAST_SEEN * whole.on_expected[0]]
    least = 0.15 * least_cash * stretch.dispersion
    return all(
        stretch.sign * side.signed_cash[0] > least
        and stretch.sign * np.log(side.ratio[0]) > _LOPSIDED * jump
        for side in seen
    )


def _changes_beside(stretch: Stretch, step: Line) -> tuple[Doubles, Doubles]:
    """On each side that has two bands: the logarithm of the leftward rise, and its variance."""
    bands = {
        number: stretch.band_blocks(number, step.edges[[0, -1]])[:, 0] for number in stretch.bands
    }
    pairs = [(bands[left], bands[right]) for left, right in ((-1, -2), (2, 1))]
    found, expected = np.reshape(
        [pair for pair in pairs if min(pair[0][1], pair[1][1]) > 0], (-1, 2, 2)
    ).T
    ratio = (found[0] + 0.5) / (expected[0] * (found[1] + 0.5) / (expected[1] + 1e-9) + 0.5)
    return np.log(ratio), (1 / (found + 0.5)).sum(axis=0)


def _without_slope(stretch: Stretch, step: Line) -> Line:
    """The bands' middles lie one band apart, so a slope across the step adds that much of itself.

    A smooth level that was fitted without the step always has such a slope.
    """
    changes, variances = _changes_beside(stretch, step)
    if not len(changes):
        return step
    slope, variance = np.average(changes, weights=1 / variances), 1 / np.sum(1 / variances)
    trust = max(1 - 4 * variance / max(slope**2, 1e-12), 0)
    return step._replace(heights=np.maximum(step.heights - trust * slope, 0.3 * step.heights))


def _with_wings(stretch: Stretch, ridge: Line) -> Line:
    """The wings are what the inner bands hold beyond the outer. They were taken for sky so far."""
    ends = ridge.edges[[0, -1]]
    inner, outer = (stretch.band_blocks(n, ends) + stretch.band_blocks(-n, ends) for n in (1, 2))
    bands, core = Contrast.of(np.array([*inner, *outer, inner[1]])), stretch.blocks(ends)
    across = stretch.core_px + stretch.band_px * np.linspace(0, 2, 20).reshape(2, -1)
    in_inner, in_outer = wing_profile(across.ravel() / ridge.width).reshape(2, -1).mean(axis=1)
    # A Gaussian filter sees 1/√2 of a Gaussian's peak.
    peak_over_sky = np.sqrt(2) * (core.ratio[0] - 1)
    trust = max(1 - 2 / max(bands.signed_cash[0], 1e-9), 0)
    of_gaussian = np.exp(-0.5 * (across[0] / ridge.width) ** 2).mean()
    excess = (bands.ratio[0] - 1) / max(peak_over_sky, 1e-9) - of_gaussian
    wings = trust * excess / max(in_inner - in_outer, 1e-9)
    wings = float(np.clip(wings, 0, _MOST_WINGS))
    return ridge._replace(wings=wings, heights=ridge.heights * (1 + wings * in_inner))


def _trimmed(line: Line) -> Line:
    """Without the blocks at its ends that hold next to nothing."""
    first, last = np.flatnonzero(line.heights >= _FADED * line.heights.max())[[0, -1]]
    return line._replace(edges=line.edges[first : last + 2], heights=line.heights[first : last + 1])


def _continued_off_the_field(stretch: Stretch, line: Line) -> Line:
    """A line that runs into unusable pixels does not end there, and a step's two sides are flat
    only if it goes on. One that nearly closes its circle does."""
    first, last = _seen_part(stretch, np.array([stretch.start, stretch.stop]))
    edges, slack = line.edges.copy(), 3 * stretch.psf_px
    if first > max(edges[0], stretch.start + 2 * slack) - slack:
        edges[0] = stretch.start
    if last < min(edges[-1], stretch.stop - 2 * slack) + slack:
        edges[-1] = stretch.stop
    circumference = 2 * np.pi / abs(line.curve.nonzero_curvature)
    if edges[-1] - edges[0] > circumference - 2 * slack:
        edges[0], edges[-1] = -circumference / 2, circumference / 2
    return line._replace(edges=edges)
