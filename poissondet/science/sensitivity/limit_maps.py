"""A field's sensitivity maps, made with its catalogue's threshold, patches and background."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles, Floats
from poissondet.kernels.fit.cutouts import MIN_COVERAGE
from poissondet.science.maps.sensitivity_map import LimitModel, SourceAtLimit, solve_limits
from poissondet.science.model.sky_marks import Mark
from poissondet.science.model.tile_pixels import Scene
from poissondet.science.model.tile_runner import Tile, Workspace, Writer
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.pixels.closing import with_gaps_closed
from poissondet.science.psf.psf_models import ZONE_PX
from poissondet.science.sensitivity.monte_carlo_calibration import (
    NO_CORRECTION,
    Correction,
    limit_targets,
)


def map_limits(
    work: Workspace, likelihood: float, correction: Correction, write: Writer
) -> Doubles:
    """Store `sensitivity`, `troubled`, both pictures and, where there are fluxes, `flux_limit`.

    Returns each PSF zone's sparsity: one over the root of the counts that a source at the limit
    puts in its patch. It is NaN outside the footprint.
    """
    targets = limit_targets(work.field, likelihood)
    step = partial(_map_tile, targets=targets, correction=correction, write=write)
    sparsity = work.gather_blocks("sensitivity", step, ZONE_PX)
    return work.on_whole_grid(sparsity, ZONE_PX, constant_values=np.nan)


def map_no_limits(work: Workspace, write: Writer) -> None:
    """The same maps for a field without a photon, whose background and limits are not known."""
    work.each_tile("sensitivity", partial(_blank_tile, write=write))


def _blank_tile(tile: Tile, write: Writer) -> None:
    picture = tile.scene.picture()[tile.inner.slices]
    for name in ("picture", "model_picture"):
        write(name, tile.box, picture)
    for name in ("sensitivity", "flux_limit"):
        write(name, tile.box, np.full(tile.box.shape, np.nan, np.float32))
    write("troubled", tile.box, np.zeros(tile.box.shape, np.float32))


def scene_limits(
    scene: Scene,
    background: Floats,
    targets: Doubles,
    correction: Correction = NO_CORRECTION,
    sought: NDArray[np.bool_] | None = None,
) -> SourceAtLimit:
    """The limits on a background that is laid out as the scene's counts are, in `sought` zones."""
    field = scene.field
    model = LimitModel(
        field.camera_bands.of_image,
        field.relative_rates,
        scene.stamps.only_in(sought),
        targets,
        MIN_COVERAGE,
        correction,
    )
    return solve_limits(*scene.smooth_cubes(background), model)


def _map_tile(tile: Tile, targets: Doubles, correction: Correction, write: Writer) -> Doubles:
    field, scene, inner = tile.field, tile.scene, tile.inner.slices
    write("picture", tile.box, scene.picture()[inner])
    write("model_picture", tile.box, scene.picture(scene.model_image(tile.sources))[inner])
    # Sources in a narrow gap are found from their wings, so the gap is part of the survey.
    footprint = with_gaps_closed(scene.depth() > 0, field.sizes.patch // 2 + 1)
    background = scene.model_image(tile.sources, wings_only=True)
    limits = scene_limits(scene, background, targets, correction, block_sums(footprint, ZONE_PX))
    del background  # Storing the maps needs the room.
    amplitude, rate, counts = (values[inner] for values in limits)
    troubled = np.zeros(tile.box.shape, np.float32)
    if scene.marks.any(Mark.TROUBLED):
        troubled[(footprint & scene.marks.troubled(scene.box))[inner]] = 1
    write("troubled", tile.box, troubled)
    inside = (footprint & scene.surveyed())[inner]
    np.copyto(amplitude, np.nan, where=~inside)
    rate *= amplitude
    write("sensitivity", tile.box, rate)
    if field.camera_bands.no_flux_reason is None:
        amplitude *= np.float32(field.camera_bands.flux_per_rate / field.exposure_scale)
        write("flux_limit", tile.box, amplitude)
    return _zone_sparsity(counts, inside)


def _zone_sparsity(counts: Floats, inside: NDArray[np.bool_]) -> Doubles:
    """From every other pixel, since it changes slowly."""
    counts = counts[::2, ::2]
    valid = inside[::2, ::2] & (counts > 0)
    values = 1 / np.sqrt(np.where(valid, counts, np.float32(np.inf)))
    sizes, sums = (block_sums(plane, ZONE_PX // 2) for plane in (valid.view(np.uint8), values))
    return sums.astype(float) / np.where(sizes > 0, sizes, np.nan)
