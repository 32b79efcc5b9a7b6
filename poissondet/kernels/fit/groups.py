"""The fit of a group of sources on cut-outs that follow them, for one group or for many."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.base.allocation import empty, zeros
from poissondet.kernels.base.jit import helper, inlined, kernel
from poissondet.kernels.fit.aperture import aperture_radius
from poissondet.kernels.fit.cutouts import (
    COLUMN,
    COUNTS,
    EXPOSURE,
    ROW,
    Cutouts,
    ImagePixels,
    cut_out,
)
from poissondet.kernels.fit.levenberg_marquardt import Bounds, fit
from poissondet.kernels.fit.psf_evaluation import PsfTables, locate, magnification
from poissondet.kernels.fit.significance import N_COLUMNS, source_significance
from poissondet.kernels.fit.source_row import CORE_RADIUS, WING_RADIUS, X, Y

_MAX_CUTS = 4
"""A fit that still moves after this many new cut-outs is swinging between two of them."""
_CENTRED_PX = 0.7
"""A patch stays while its source is this near its middle: a little over half a pixel, so that a
source on the border of two pixels does not swing between them."""
_APERTURE_SHIFT, _APERTURE_GROWTH = 0.1, 0.15
"""An aperture stays while its source moves, and its radius changes, by less than these fractions
of that radius. The pixels at stake lie in the faint wings."""


class Frame(NamedTuple):
    """Where a group may lie and how it is cut out, in pixels of the field's grid."""

    x: float
    y: float
    room: float
    """How far from (x, y) a source may be along each axis."""
    half_width: float
    """That of a point's patch."""
    max_aperture: float
    ring_inner: float = 0.0
    ring_outer: float = 0.0
    """If there is a ring, only its pixels are used."""


class Groups(NamedTuple):
    """Many groups, one after another."""

    rows: Doubles
    """(source, column), as in `source_row`."""
    starts: Integers
    """Where each group's begin, and the last one's end."""
    among_others: Integers
    """(source): its own row among the sources that are held, or -1."""
    frames: Doubles
    """(group, field of `Frame`), with no ring."""
    bounds: Doubles
    """(group, field of `Bounds`)."""


_aperture_radius = inlined(aperture_radius)


@helper
def _aperture(sources: Doubles, s: int, frame: Frame) -> float:
    return frame.ring_outer or float(
        _aperture_radius(
            sources[s, CORE_RADIUS], sources[s, WING_RADIUS], frame.half_width, frame.max_aperture
        )
    )


@kernel
def cut_in_frame(
    images: ImagePixels,
    psf_tables: PsfTables,
    sources: Doubles,
    frame: Frame,
    held: tuple[Doubles, Integers],
) -> Cutouts:
    """The sources' patches and apertures. A source that has left the frame is moved back in place.

    `held` are the `others` and `left_out` of `cut_out`.
    """
    apertures = empty(len(sources))
    for s in range(len(sources)):
        sources[s, X] = min(max(sources[s, X], frame.x - frame.room), frame.x + frame.room)
        sources[s, Y] = min(max(sources[s, Y], frame.y - frame.room), frame.y + frame.room)
        apertures[s] = _aperture(sources, s, frame)
    cuts = cut_out(images, psf_tables, sources, apertures, held[0], held[1])
    for cut in range(psf_tables.order.size if frame.ring_inner else 0):
        # Each image of a stack has pixels of its own size.
        scale = magnification(locate(psf_tables, psf_tables.order[cut], frame.x, frame.y))
        for i in range(cuts.start[cut], cuts.start[cut + 1]):
            x, y = cuts.pixels[COLUMN, i], cuts.pixels[ROW, i]
            if np.sqrt(x * x + y * y) < frame.ring_inner * scale:
                cuts.pixels[EXPOSURE, i] = cuts.pixels[COUNTS, i] = 0
    return cuts


@kernel
def fit_until_stable(
    images: ImagePixels,
    psf_tables: PsfTables,
    sources: Doubles,
    limits: tuple[Frame, Bounds],
    held: tuple[Doubles, Integers],
) -> tuple[Cutouts, float, bool, float, Doubles]:
    """Fit the sources in place, and cut again until the cut-outs suit their places and sizes.

    Returns
    -------
    The last cut-outs, the deviance on them, whether the fit converged, the U that it added to its
    start (inf if it moved off its first cut-outs), and the rows that the last were made for.
    """
    (frame, bounds), n_cuts = limits, 0
    while True:
        cuts, n_cuts = cut_in_frame(images, psf_tables, sources, frame, held), n_cuts + 1
        cut_for = sources.copy()
        deviance, converged, at_start = fit(cuts, psf_tables, sources, bounds)
        if n_cuts == _MAX_CUTS or _still_suit(cut_for, sources, frame):
            gain = at_start - deviance if n_cuts == 1 else np.inf
            return cuts, deviance, converged, gain, cut_for


@helper
def _still_suit(cut_for: Doubles, fitted: Doubles, frame: Frame) -> bool:
    suit = True
    for s in range(len(fitted)):
        before, after = _aperture(cut_for, s, frame), _aperture(fitted, s, frame)
        suit &= abs(after - before) <= _APERTURE_GROWTH * before
        for axis in (X, Y):
            moved = abs(fitted[s, axis] - np.rint(cut_for[s, axis]))
            suit &= moved <= _CENTRED_PX + _APERTURE_SHIFT * before
    return suit


@kernel
def fit_groups(
    images: ImagePixels,
    psf_tables: PsfTables,
    groups: Groups,
    others: Doubles,
    judged_by: tuple[float, Doubles],
) -> tuple[Doubles, Doubles]:
    """`fit_until_stable` and `source_significance` of each group, against the same `others`.

    Returns
    -------
    (source, column): those of `Significance`, and of its group's fit whether it converged, its
    gain and its deviance. Then the sources' rows that the last cut-outs were made for.
    """
    result, all_cut_for = empty((len(groups.rows), N_COLUMNS + 3)), groups.rows.copy()
    for group in range(len(groups.frames)):
        first, last = groups.starts[group], groups.starts[group + 1]
        f, b, sources = groups.frames[group], groups.bounds[group], groups.rows[first:last]
        limits = Frame(f[0], f[1], f[2], f[3], f[4], 0.0, 0.0), Bounds(b[0], b[1], b[2], b[3], b[4])
        held = others, groups.among_others[first:last]
        cuts, deviance, converged, gain, cut_for = fit_until_stable(
            images, psf_tables, sources, limits, held
        )
        table = source_significance(cuts, psf_tables, sources.copy(), judged_by)
        for s in range(last - first):
            for column in range(N_COLUMNS):
                result[first + s, column] = table[s, column]
            result[first + s, N_COLUMNS], result[first + s, N_COLUMNS + 1] = converged, gain
            result[first + s, N_COLUMNS + 2] = deviance
            for column in range(cut_for.shape[1]):
                all_cut_for[first + s, column] = cut_for[s, column]
    return result, all_cut_for


@kernel
def link_groups(xy: Doubles, pairs: Integers, span: float, most: int) -> Integers:
    """Single-linkage clustering, but for links that would make a group too large or too wide.

    Parameters
    ----------
    xy : (source, 2)
    pairs : (link, 2), in the order that they are tried
    span : how far a member may lie from its group's first, along each axis
    most : the largest size of a group

    Returns
    -------
    (source): the first member of its group.
    """
    first, following = empty(len(xy), np.int64), empty(len(xy), np.int64)
    for source in range(len(xy)):
        first[source] = following[source] = source  # Each group is a ring of followers.
    for link in range(len(pairs)):
        one, other = first[pairs[link, 0]], first[pairs[link, 1]]
        if one == other:
            continue
        following[one], following[other] = following[other], following[one]
        anchor, size, widest = min(one, other), 1, 0.0
        member = following[anchor]
        while member != anchor:
            apart = max(abs(xy[member, 0] - xy[anchor, 0]), abs(xy[member, 1] - xy[anchor, 1]))
            size, widest, member = size + 1, max(widest, apart), following[member]
        if size > most or widest > span:  # The same exchange parts the rings again.
            following[one], following[other] = following[other], following[one]
            continue
        for _ in range(size):
            first[member], member = anchor, following[member]
    return first


@kernel
def are_close(sources: Doubles, starts: Integers, reach: Doubles, per_core: float) -> np.ndarray:
    """Whether each lies nearer to another of its group than the group's `reach`, plus `per_core`
    times their two core radii. `starts` are those of `Groups`."""
    is_close = zeros(len(sources), np.bool_)
    for group in range(starts.size - 1):
        for s in range(starts[group], starts[group + 1]):
            for t in range(starts[group], s):
                dx, dy = sources[s, X] - sources[t, X], sources[s, Y] - sources[t, Y]
                cores = sources[s, CORE_RADIUS] + sources[t, CORE_RADIUS]
                if np.sqrt(dx * dx + dy * dy) < reach[group] + per_core * cores:
                    is_close[s] = is_close[t] = True
    return is_close
