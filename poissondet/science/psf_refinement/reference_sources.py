"""Which sources may measure the PSF, and their pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles, Integers
from poissondet.kernels.fit import cutouts
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.science.model.field import Field
from poissondet.science.model.tile_runner import Tile, Workspace
from poissondet.science.psf.psf_maps import stretch_of, unstretched
from poissondet.science.psf.psf_models import PsfImage, RoundShape
from poissondet.science.psf.psf_tables import Pixel, as_round

MAX_SOURCES = 120
"""The brightest so many give the width to about 1%, which is as well as its model holds."""
_MIN_CASH = 60.0
"""A fainter source was found partly because noise made it sharp."""
_MIN_HALF_LIGHT_PX = 0.9
"""A PSF sharper than this is hidden by the pixel, and its shape cannot be measured."""
_MAX_CORE = 1.5
"""In half-light radii. A PSF that is twice too narrow makes a point look no more extended."""
_OWN_RADIUS = 2.0
"""Components within this many half-light radii may be one point that a wrong PSF has split."""
_WING_FRACTION = 0.03
"""A component in the aperture with less of the rate than this may be a part of the wings."""
_MAX_HOST_FRACTION = 0.3
"""With more of its rate in a wide component around it, a source is the core of a cluster."""
_APERTURE = 5.0
"""In half-light radii. It holds about 90% of the flux, and a rim that measures the background."""
_MAX_NEIGHBOUR_FRACTION = 0.25
"""Of the source's own counts near its core. Above this, errors in its neighbours' models matter."""
_MIN_COVERAGE = 0.8
"""The edges of chips are not placed well enough to measure a shape across them."""
_BIN_HALF_LIGHTS = 0.4
"""Pixels are binned up to this size, which loses nothing of the shape and bounds the cost."""


class ReferenceSource(NamedTuple):
    """A source's pixels, summed over the images. Lengths are in those pixels, perhaps binned."""

    xy: Doubles
    """On the field's own grid."""
    offsets: Doubles
    """(2, pixel): from the source, along and across the x axis of the sky's own square axes."""
    counts: Doubles
    base: Doubles
    """The counts expected of the background and the other sources."""
    exposure: Doubles
    """Times the source's rate in each image: its counts, if all of it fell on that pixel."""
    pixel_arcsec: float
    half_light: float
    shapes: tuple[RoundShape, ...]
    fractions: Doubles
    """Of its counts, the part that each of `shapes` has to describe."""
    stretch: complex
    """The mean of those of its PSFs."""
    is_tabulated: bool
    """Its PSF is an image, of which `shapes` hold only the round average."""


def reference_sources(work: Workspace, most: int = MAX_SOURCES) -> list[ReferenceSource]:
    """The field's isolated, bright and compact sources, strongest first.

    Whether each is really a point is left to the fit, since that depends on the PSF.
    """
    components = _compact_sources(work, most)
    places = work.sources.xy[[members[0] for members in components]]
    return [found for found in work.each_place("psf", _cut_out_all, places, components) if found]


def _compact_sources(work: Workspace, most: int) -> list[Integers]:
    sources, rates = work.sources, work.field.rates(work.sources)
    half_light = work.field.psf_sizes(sources.x, sources.y).half_light
    is_compact = sources.core_radius < _MAX_CORE * half_light
    eligible = is_compact & (sources.excess_cash > _MIN_CASH) & (half_light > _MIN_HALF_LIGHT_PX)
    eligible &= work.marks.at(sources.x, sources.y) == 0
    tree, found = cKDTree(sources.xy), []
    taken = np.zeros(len(sources), bool)
    for index in np.flatnonzero(eligible & (rates > 0)):
        if taken[index]:
            continue
        near = np.sort(tree.query_ball_point(sources.xy[index], _APERTURE * half_light[index]))
        near = near[(near != index) & ~taken[near]]
        is_close = sources[near].distance_to(sources.xy[index]) < _OWN_RADIUS * half_light[index]
        members = np.append(index, near[is_close | (rates[near] < _WING_FRACTION * rates[index])])
        taken[members] = True
        if rates[members] @ ~is_compact[members] <= _MAX_HOST_FRACTION * rates[members].sum():
            found.append(members)
        if len(found) == most:
            break
    return found


def _cut_out_all(tile: Tile, components: Sequence[Integers]) -> list[ReferenceSource | None]:
    return [_cut_out(tile, tile.local(members)) for members in components]


def _cut_out(tile: Tile, members: Integers) -> ReferenceSource | None:
    field, own = tile.field, tile.sources[members]
    source = own[0]
    half_light = field.psf_sizes_at(source.xy[0])[1]
    is_central = own.distance_to(source.xy[0]) < _OWN_RADIUS * half_light
    source.xy = np.average(own.xy, axis=0, weights=field.rates(own).clip(0) * is_central)
    source.core_radius, source.amplitudes = 0, own.amplitudes.clip(0).sum(axis=0)
    radius = min(_APERTURE * half_light, field.sizes.max_aperture)
    cuts = cutouts.cut_out(
        tile.scene.pixels,
        field.psf_tables,
        source.rows,
        np.array([radius]),
        tile.sources.rows,
        members,
    )
    if cuts.coverage.max() < _MIN_COVERAGE:
        return None

    images, binning = field.psf_tables.order, max(int(_BIN_HALF_LIGHTS * half_light), 1)
    cut_of = np.repeat(np.arange(len(images)), np.diff(cuts.start))
    pixels = cuts.pixels[:, : cuts.start[-1]].astype(float)
    exposure = (
        pixels[cutouts.EXPOSURE] * source.amplitudes[0, field.amplitude_index[images]][cut_of]
    )
    neighbours = pixels[cutouts.POINT_COUNTS] + pixels[cutouts.EXTENDED_COUNTS]
    in_core = np.hypot(pixels[cutouts.COLUMN], pixels[cutouts.ROW]) < _OWN_RADIUS * half_light
    by_image = np.bincount(cut_of, exposure * in_core, len(images))
    n_counts = by_image.sum() / (np.pi * (_OWN_RADIUS * half_light) ** 2)
    if not neighbours @ in_core < _MAX_NEIGHBOUR_FRACTION * n_counts:
        return None

    centres, (counts, base, exposure) = _binned(
        cuts, exposure > 0, [pixels[cutouts.COUNTS], pixels[cutouts.BASE], exposure], binning
    )
    shapes, pixel = _psfs_at(field, source.xy[0])
    weights: dict[RoundShape, float] = {}
    for image, weight in zip(images, by_image / by_image.sum(), strict=True):
        shape = as_round(unstretched(shapes[image]), pixel)
        weights[shape] = weights.get(shape, 0) + weight
    stretches = np.array([stretch_of(shapes[image]) for image in images])
    return ReferenceSource(
        xy=source.xy[0],
        offsets=pixel.to_sky @ (centres - (source.xy[0] - cuts.origin[0])[:, None]) / binning,
        counts=counts,
        base=base,
        exposure=exposure / binning**2,
        pixel_arcsec=pixel.arcsec * binning,
        half_light=half_light / binning,
        shapes=tuple(weights),
        fractions=np.array(list(weights.values())),
        stretch=complex(stretches @ by_image / by_image.sum()),
        is_tabulated=any(isinstance(shape, PsfImage) for shape in shapes),
    )


def _psfs_at(field: Field, xy: Doubles) -> tuple[list, Pixel]:
    """Each image's shape, and the pixel that they all share."""
    row, column = field.zone_at(xy)
    keys = [field.psfs[index] for index in field.zones[:, row, column]]
    return [shape for shape, _ in keys], keys[0][1]


def _binned(
    cuts: Cutouts, wanted: np.ndarray, values: list[Doubles], binning: int
) -> tuple[Doubles, list[Doubles]]:
    """The (2, bin) middles of the bins that hold wanted pixels, and the sums over each."""
    places = cuts.pixels[[cutouts.COLUMN, cutouts.ROW], : cuts.start[-1]][:, wanted].astype(int)
    column, row = places // binning
    width = np.ptp(column) + 1
    index = (row - row.min()) * width + column - column.min()
    used = np.flatnonzero(np.bincount(index))
    corners = np.array([used % width + column.min(), used // width + row.min()]) * binning
    return corners + (binning - 1) / 2, [
        np.bincount(index, each[wanted])[used].astype(float) for each in values
    ]
