"""Chandra, and the output of CIAO's fluximage."""

import math
import re
from functools import cache, partial

import numpy as np

from poissondet.common.typing import Band
from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import Instrument, Mission, Product, matching, unused
from poissondet.science.psf.psf_models import Blend, Gaussian, King

_BANDS = {"broad": (0.5, 7), "soft": (0.5, 1.2), "medium": (1.2, 2), "hard": (2, 7)}
_BANDS |= {"ultrasoft": (0.2, 0.5)}
_MAP_ENERGIES_KEV = {"broad": 2.3, "soft": 0.92, "medium": 1.56, "hard": 3.8, "ultrasoft": 0.4}
"""At which fluximage makes each band's exposure map, unless it is given a spectrum."""
_ONE_ENERGY = 1.05
"""The ends of a map's range of energies are within this ratio if it is for one energy."""
_TYPED_BAND = r"(\d+\.\d+|\d\d?)-(\d+\.\d+|\d\d?)"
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
    """The names do not give the observation as the headers write it, so those are read too."""
    if match := matching(r"(acis|hrc)f\d\w*?_(repro_)?(evt2|fov1|(full|cntr)_img2)", name):
        if match[4]:
            reason = "a Chandra preview, where there are better images or events"
            rank = 2 if match[4].lower() == "full" else 3
            return Product(path, "counts", reason=reason, rank=rank, prefers_events=True)
        role: Role = "events" if match[3].lower() == "evt2" else "mask"
        return Product(path, role, reason="it has been reprocessed", rank=int(not match[2]))
    if matching(r"(acis|hrc)f\d.*_(evt1a?|img2|(bpix|msk|bias|mtl|flt|stat|pbk)\d)", name):
        return unused(path, "a Chandra raw event list or auxiliary file")
    if matching(r"(.*_)?flux\.img", name):
        return unused(path, "an exposure-corrected image, not counts")
    if match := matching(rf"(?:.*_)?([^_]+)_thresh\.({'|'.join(_ROLES)})", name):
        return Product(path, _ROLES[match[2].lower()], band_kev=_band_named(match[1]))
    return None


def thresholded(path: str) -> str:
    """The name of fluximage's copy of an image or map, without the pixels of little exposure."""
    return re.sub(r"\.(img|expmap|psfmap)(\.gz)?$", r"_thresh\g<0>", path)


def _band_named(word: str) -> Band | None:
    typed = re.fullmatch(_TYPED_BAND, word)
    return (float(typed[1]), float(typed[2])) if typed else _BANDS.get(word.lower())


def is_weighted(exposure: Cards) -> bool:
    """Whether CIAO made an exposure map for a spectrum, and not for one energy."""
    return exposure.text("WGTFILE").upper() not in ("", "NONE")


def map_energy_kev(exposure: Cards, band: Band) -> float | None:
    """The one energy of an exposure map: its header's, or fluximage's for a named band."""
    low, high = exposure.number("ENERG_LO"), exposure.number("ENERG_HI")
    if low and high and high < _ONE_ENERGY * low:
        return (low + high) / 2
    names = (name for name, edges in _BANDS.items() if np.allclose(edges, band, rtol=0.03))
    return _MAP_ENERGIES_KEV.get(next(names, ""))


_camera = partial(
    Instrument,
    psf=lambda energy, angle: _psf_at(angle),
    psf_of_width=_psf_of_width,
    field_radius_arcmin=25,
    header_gives_axis=True,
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
