"""eROSITA, and the sky tiles of its first data release."""

import math

from poissondet.common.typing import Band
from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import (
    EcfTable,
    Instrument,
    Mission,
    Product,
    matching,
    unused,
)
from poissondet.science.psf.psf_models import King

_BANDS = {"1": (0.2, 0.6), "2": (0.6, 2.3), "3": (2.3, 5), "4": (0.2, 2.3)}
_BANDS |= {"5": (0.2, 0.5), "6": (0.5, 1), "7": (1, 2)}
_ROLES: dict[str, Role] = {"image": "counts", "eventlist": "events", "exposuremap": "exposure"}
_ROLES |= {"backgrimage": "background", "detectionmask": "mask", "psfmap": "psf"}


_WIDTH_STEP = 1.04
"""Widths are rounded to powers of this, which keeps the shapes of a field to thirty."""


def _pointed_psf(energy_kev: float, off_axis_arcmin: float) -> King:
    """A King profile with the enclosed fractions that eSASS's calibration gives, to 0.03.

    Its half-energy radius is 9 arcsec to 10 arcmin off axis, and 29 arcsec at the field's edge.
    """
    half_radius = math.hypot(9.1, 28 * (off_axis_arcmin / 30) ** 2.3)
    half_radius = _WIDTH_STEP ** round(math.log(half_radius, _WIDTH_STEP))
    # Far off axis the blur swells the core and not the wings, which makes the profile steeper.
    fall = round(max(0.92, 0.047 * half_radius), 2)
    return King(core_arcsec=half_radius / math.sqrt(2 ** (1 / fall) - 1), slope=1 + fall)


def _stretch(energy_kev: float, off_axis_arcmin: float) -> float:
    """Astigmatism grows as the square of the angle. Real sources are 2:1 at the field's edge."""
    return math.log(2) * (off_axis_arcmin / 30) ** 2


def _ecf_table(cards: Cards, band: Band) -> EcfTable | None:
    from ecfxa import eROSITA

    is_one_telescope = cards.text("INSTRUME").upper().startswith(("TM", "FM"))
    return None if is_one_telescope else EcfTable("erosita", tuple(eROSITA.ebands.items()), ("e1",))


def _recognise(path: str, name: str) -> Product | None:
    match = matching(r"e[mbc](\d\d)_(\d{6})_(\d)\w(\w)_([a-z0-9]+)(_\w+)?", name)
    if not match:
        return None
    survey, tile, telescope, band, kind = match.groups()[:5]
    role = _ROLES.get(kind.lower())
    if role is None:
        return unused(path, "an eROSITA product of another kind")
    if telescope != "0":
        return unused(path, "some of eROSITA's telescopes only; list it in a manifest to use it")
    observation = tile if survey == "01" else f"{tile}_{survey}"
    band_kev = None if role == "mask" else _BANDS.get(band)
    return Product(path, role, observation, "eROSITA", band_kev=band_kev)


MISSION = Mission(
    instruments=(
        Instrument(
            name="eROSITA",
            aliases=r"(srg)?erosita|erass\d?|efeds",
            header=r".*EROSITA.*",
            psf=_pointed_psf,
            psf_stretch=_stretch,
            survey_psf=King(core_arcsec=13.9, slope=1.9),
            field_radius_arcmin=31,
            bands_kev=((0.2, 2.3),),
            bin_arcsec=4.0,
            channel_kev=(0, 0.001),
            ecf_table=_ecf_table,
        ),
    ),
    recognise=_recognise,
)
