"""The pixels around one bright source, as flat arrays over all images."""

from typing import NamedTuple

import numpy as np

from poissondet.common.typing import Doubles
from poissondet.kernels.fit import cutouts, uncertainty
from poissondet.kernels.fit.cutouts import Cutouts
from poissondet.science.model.field import Field
from poissondet.science.model.sources import Sources


class SourcePixels(NamedTuple):
    offsets: np.ndarray
    """x + iy from the source."""
    counts: Doubles
    base: Doubles
    """The counts expected of the background and the other sources."""
    point: Doubles
    """Those of a point with the source's amplitudes."""
    whole_flux: Doubles
    """Those of that point, if all its flux fell on the pixel."""
    isophote: Doubles
    """The PSF's value over its peak, in the pixel's own image."""


def source_pixels(field: Field, cuts: Cutouts, source: Sources) -> SourcePixels:
    """For a single visit. Pixels that fill up the kernels' lanes have no `point` counts."""
    pixels, sizes = cuts.pixels[:, : cuts.start[-1]].astype(float), np.diff(cuts.start)
    point = model_counts(field, cuts, source, core_radius=0)
    whole_flux = pixels[cutouts.EXPOSURE] * _amplitudes(field, cuts, source)
    psf = np.divide(point, whole_flux, out=np.zeros(point.size), where=whole_flux > 0)
    peaks = np.maximum.reduceat(psf, cuts.start[:-1][sizes > 0])
    corner = np.repeat((cuts.origin - source.xy[0]) @ np.array([1, 1j]), sizes)
    return SourcePixels(
        offsets=pixels[cutouts.COLUMN] + 1j * pixels[cutouts.ROW] + corner,
        counts=pixels[cutouts.COUNTS],
        base=pixels[cutouts.BASE],
        point=point,
        whole_flux=whole_flux,
        isophote=psf / np.repeat(peaks.clip(1e-30), sizes[sizes > 0]),
    )


def model_counts(field: Field, cuts: Cutouts, source: Sources, core_radius: float) -> Doubles:
    """What the source would put on each pixel, if it had this core radius."""
    other = source.copy()
    other.core_radius = core_radius
    contrast = uncertainty.inspect(cuts, field.psf_tables, other.rows, np.zeros(2))[0].q
    unit_counts = contrast[: cuts.start[-1]] * cuts.pixels[cutouts.BASE, : cuts.start[-1]]
    return np.asarray(unit_counts * _amplitudes(field, cuts, source))


def _amplitudes(field: Field, cuts: Cutouts, source: Sources) -> Doubles:
    of_cut = source.amplitudes[0, field.amplitude_index[field.psf_tables.order]]
    return np.repeat(of_cut.clip(0), np.diff(cuts.start))
