"""Chandra, and the output of CIAO's fluximage."""

import math
import re
from functools import cache, partial

from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.missions.instrument import Instrument, Mission, Product, matching, unused
from poissondet.science.psf.psf_models import Blend, Gaussian, King

_BANDS = {"broad": (0.5, 7), "soft": (0.5, 1.2), "medium": (1.2, 2), "hard": (2, 7)}
_BANDS |= {"ultrasoft": (0.2, 0.4)}
_ROLES: dict[str, Role] = {"img": "counts", "expmap": "exposure", "psfmap": "psf"}
_WIDTHS_ARCSEC = [0.2 * 1.1**step for step in range(56)]


@cache
def _psf_of_width(width_arcsec: float) -> Blend:
    """The mirror's blur, flat-topped off axis, over a halo and wings that stay wide on axis."""
    return Blend(
        parts=(
            (0.70, Gaussian(sigma_arcsec=width_arcsec)),
            (0.25, Gaussian(sigma_arcsec=math.hypot(0.45, width_arcsec))),
            (0.05, King(core_arcsec=math.hypot(3.4, 1.8 * width_arcsec), slope=1.6)),
        )
    )


@cache
def _psf_at(off_axis_arcmin: float) -> Blend:
    radius_90_arcsec = 1 + 10 * (off_axis_arcmin / 10) ** 2
    shapes = map(_psf_of_width, _WIDTHS_ARCSEC)
    return min(shapes, key=lambda shape: abs(float(shape.enclosed(radius_90_arcsec)) - 0.9))


def _recognise(path: str, name: str) -> Product | None:
    if matching(r"(acis|hrc)f\d.*_(evt1a?|img2|(bpix|msk|bias|mtl|flt|stat|pbk|fov)\d)", name):
        return unused(path, "a Chandra preview, raw event list or auxiliary file")
    if matching(r"(.*_)?flux\.img", name):
        return unused(path, "an exposure-corrected image, not counts")
    if match := matching(rf"(?:.*_)?([^_]+)_thresh\.({'|'.join(_ROLES)})", name):
        # The names do not give the observation, so the header is read as well.
        typed = re.fullmatch(r"(\d+\.\d+|\d\d?)-(\d+\.\d+|\d\d?)", match[1])
        band = (float(typed[1]), float(typed[2])) if typed else _BANDS.get(match[1].lower())
        return Product(path, _ROLES[match[2].lower()], band_kev=band)
    return None


_camera = partial(
    Instrument,
    psf=lambda energy, angle: _psf_at(angle),
    psf_of_width=_psf_of_width,
    field_radius_arcmin=25,
    psf_caveat="Chandra's PSF is only roughly known from the off-axis angle. "
    "For rates and extents to publish, give a radius map or a PSF image as psf.",
    exposure_is_time=False,
)

MISSION = Mission(
    instruments=(
        _camera(
            name="ACIS",
            aliases=r"chandra|(chandra)?acis[is]?",
            header=r"(CHANDRA|AXAF)/(ACIS.*|MERGED|)",
            bands_kev=((0.5, 7.0),),
            bin_arcsec=0.984,
            channel_kev=(-0.0146, 0.0146),
        ),
        _camera(
            name="HRC",
            aliases=r"(chandra)?hrc[is]?",
            header=r"(CHANDRA|AXAF)/HRC.*",
            bands_kev=(),
            bin_arcsec=0.5272,
        ),
    ),
    recognise=_recognise,
)
