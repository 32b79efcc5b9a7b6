"""XMM-Newton's EPIC cameras and pipeline products."""

import math
import re
from functools import partial

from poissondet.common.typing import Band
from poissondet.inputs.formats.data_subspace import EVERYTHING, alternatives
from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import (
    EcfTable,
    Instrument,
    Mission,
    Product,
    epoch_at,
    matching,
    unused,
)
from poissondet.science.psf.psf_models import Blend, King

_CAMERAS = {"PN": "EPN", "M1": "EMOS1", "M2": "EMOS2", "EP": "EPIC"}
_ROLES: dict[str, Role] = {"IMAGE_": "counts", "OIMAGE": "counts", "DETMSK": "mask"}
_ROLES |= {"EXPMAP": "exposure", "OEXPMP": "exposure", "BKGMAP": "background"}
_BANDS = {"1": (0.2, 0.5), "2": (0.5, 1), "3": (1, 2), "4": (2, 4.5), "5": (4.5, 12)}
_BANDS |= {"6": (0.2, 2), "7": (2, 12), "8": (0.2, 12), "9": (0.5, 4.5)}
_LAST_PATTERN = {"PN": 4, "M1": 12, "M2": 12}
"""The usual selection, which the tabulated factors are for: doubles for pn, quadruples for MOS."""
_SINGLES_BELOW_KEV = 0.5
"""Below this the pipeline keeps only the pn's single events, and the MOS have few others."""
_CHANNEL_KEV = 0.005
_PN_MODES = {"PrimeFullWindowExtended": "ef", "PrimeLargeWindow": "lw", "PrimeSmallWindow": "sw"}

_ON_AXIS = {"PN": (6.73, 1.69), "M1": (5.18, 1.51), "M2": (5.03, 1.51)}
"""King core and slope that fit the enclosed fractions of the SAS manual, at 1.5 keV."""
_WIDTH_STEP = 1.05
"""Off axis, widths are rounded to powers of this, so that the shapes of an image are few."""
_SHARES_OF_SUM = {"PN": 0.62, "M1": 0.19, "M2": 0.19}


def _energy_trend(energy_kev: float) -> tuple[float, float]:
    """The core, and the slope less 1, on axis in the pn model of XMM-CCF-REL-116."""
    energy = min(energy_kev, 8)
    return 6.636 - 0.305 * energy, 0.525 - 0.015 * energy


def _camera_psf(camera: str, energy_kev: float, off_axis_arcmin: float) -> King:
    """The geometric mean of the ellipse's axes.

    Off axis the mirror squeezes the PSF radially about as much as it stretches it tangentially,
    so the area grows only beyond 12 arcmin. Tables of the 60% ellipse are followed to about 7%.
    """
    core, slope = _ON_AXIS[camera]
    (own_core, own_fall), (core_0, fall_0) = _energy_trend(energy_kev), _energy_trend(1.5)
    growth = 1 + (off_axis_arcmin / 18.5) ** 8
    growth = _WIDTH_STEP ** round(math.log(growth, _WIDTH_STEP))
    return King(
        core_arcsec=round(core * growth * own_core / core_0, 2),
        slope=round(1 + (slope - 1) * own_fall / fall_0, 2),
    )


def _stretch(energy_kev: float, off_axis_arcmin: float) -> float:
    """From the same tables: an axis ratio of 1.75 at 10 arcmin, and more at high energies."""
    return 0.0056 * off_axis_arcmin**2 * (1 + 0.7 * (min(energy_kev, 8.5) / 8.5) ** 3)


def _summed_psf(energy_kev: float, off_axis_arcmin: float) -> Blend:
    return Blend(
        parts=tuple(
            (share, _camera_psf(camera, energy_kev, off_axis_arcmin))
            for camera, share in _SHARES_OF_SUM.items()
        )
    )


def _ecf_table(camera: str, cards: Cards, band: Band) -> EcfTable | None:
    from ecfxa import XMMEPIC

    blocking_filter = cards.text("FILTER").capitalize().rstrip("12")
    if blocking_filter not in XMMEPIC.filters or _lacks_patterns(camera, cards, band):
        return None
    if camera == "PN":
        epochs, usual, mode = (
            XMMEPIC.epochs["epn"],
            "e2",
            _PN_MODES.get(cards.text("SUBMODE"), "ff"),
        )
    else:
        epochs, usual, mode = XMMEPIC.epochs["emos"], "e13", "im"
    epoch = epoch_at(epochs, cards, usual)
    bands = tuple(XMMEPIC.ebands.items())
    if camera == "PN":
        # ecfxa's band 1 is for single events. Its bands 6 and 8 keep doubles too, which add 12%.
        others = ("6", "8") if _is_singles_when_soft(cards, band) else ("1",)
        bands = tuple((key, edges) for key, edges in bands if key not in others)
    return EcfTable("xmm", bands, (camera, epoch, mode), (blocking_filter,))


def _is_singles_when_soft(cards: Cards, band: Band) -> bool:
    """Where no filter is recorded, that is taken to hold for the pipeline's band 1 alone."""
    soft = [
        patterns
        for patterns, energies_ev in alternatives(cards, "PATTERN", "PI")
        if any(low / 1e3 < _SINGLES_BELOW_KEV - _CHANNEL_KEV for low, _ in energies_ev)
    ]
    if soft == [EVERYTHING]:
        return band[1] < _SINGLES_BELOW_KEV + _CHANNEL_KEV
    return bool(soft) and all(high < 1 for patterns in soft for _, high in patterns)


def _lacks_patterns(camera: str, cards: Cards, band: Band) -> bool:
    """Whether events of fewer patterns were kept than the tabulated factors assume."""
    for patterns, energies_ev in alternatives(cards, "PATTERN", "PI"):
        has_all = any(low <= 0 and high >= _LAST_PATTERN[camera] for low, high in patterns)
        least_kev = max(band[0], _SINGLES_BELOW_KEV)
        spans = (min(high / 1e3, band[1]) - max(low / 1e3, least_kev) for low, high in energies_ev)
        if not has_all and any(span > _CHANNEL_KEV for span in spans):
            return True
    return False


def camera_behind(calibration: Cards) -> str | None:
    """A mirror's calibration file names the mirror, and not its camera."""
    mirror = re.match(r"XRT([123])", calibration.text("INSTRUME", "FILENAME").upper())
    return ("EMOS1", "EMOS2", "EPN")[int(mirror[1]) - 1] if mirror else None


def exposures_covered(background: Cards) -> list[str]:
    """Those that a pipeline background was made from, such as S001."""
    keys = (key for key in background.raw if re.fullmatch(r"(PN|M1|M2)EXID\d\d", key))
    return [background.text(key) for key in keys]


def _recognise(path: str, name: str) -> Product | None:
    match = matching(rf"P(\d{{10}})(PN|M1|M2|EP)([SUX]\d{{3}})({'|'.join(_ROLES)})(\d)000", name)
    if not match:
        if matching(r"P\d{10}(PN|M1|M2)[SU]\d{3}[PM]IEVLI0000", name):
            return unused(path, "a pipeline event list, not screened for flares or bad events")
        is_product = re.fullmatch(r"P\d{10}[A-Z]\w[SUX]\d{3}\w{10}\.\w{3}(\.gz)?", name)
        return unused(path, "an XMM product of another kind") if is_product else None
    observation, camera, part, kind, band = (group.upper() for group in match.groups()[:5])
    return Product(
        path,
        _ROLES[kind],
        observation,
        _CAMERAS[camera],
        part=None if part == "X000" else part,
        band_kev=_BANDS.get(band),
    )


_epic = partial(
    Instrument,
    bands_kev=((0.5, 2.0), (2.0, 10.0)),
    bin_arcsec=4.0,
    channel_kev=(0, 0.001),
    field_radius_arcmin=15,
    psf_stretch=_stretch,
    axis_keys=("NOM", "PNT"),  # RA_PNT is the star tracker's, 1.7 arcmin from the target.
)

MISSION = Mission(
    instruments=(
        *(
            _epic(
                name=_CAMERAS[camera],
                aliases=rf"(xmm(newton)?)?(epic|e)?({short})",
                header=rf"(XMM.*)?/(EPIC.?|E)?({short.upper()})",
                psf=partial(_camera_psf, camera),
                ecf_table=partial(_ecf_table, camera),
            )
            for camera, short in (("PN", "pn"), ("M1", "mos1|m1|mos"), ("M2", "mos2|m2"))
        ),
        _epic(
            name="EPIC",
            aliases=r"xmm(newton)?(epic)?|epic",
            header=r"XMM.*/(EP.*|EMOS.*|)",
            psf=_summed_psf,
            sum_of=("EPN", "EMOS1", "EMOS2"),
        ),
    ),
    recognise=_recognise,
)
