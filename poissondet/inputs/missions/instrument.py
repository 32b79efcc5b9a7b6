"""What a mission's module declares."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from poissondet.common.typing import Band
from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.formats.header_dates import mjd_of, start_mjd
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import RoundShape

FITS_ENDING = r"(\.(fits?|ftz))?(\.(gz|fz|bz2|xz|Z))?"


@dataclass(frozen=True)
class EcfTable:
    """Where ecfxa keeps one set-up's conversion factors: keys above and below the band's."""

    file: str
    bands: tuple[tuple[str, Band], ...]
    before: tuple[str, ...]
    after: tuple[str, ...] = ()


@dataclass(frozen=True)
class Instrument:
    name: str
    """As it appears in the products."""
    aliases: str
    """A pattern for what users call it, in lower case and without punctuation."""
    header: str
    """A pattern for `TELESCOP/INSTRUME`, in upper case."""
    psf: Callable[[float, float], RoundShape]
    """Of energy in keV and off-axis angle in arcmin."""
    bands_kev: tuple[Band, ...]
    """Into which events are binned by default."""
    bin_arcsec: float
    channel_kev: tuple[float, float] | None = None
    """Energy at PI = 0, and the width of a channel."""
    field_radius_arcmin: float = 0
    """How far off axis the PSF goes on changing."""
    psf_stretch: Callable[[float, float], float] = lambda energy, angle: 0
    """The logarithm of the PSF's tangential axis over its radial one. `psf` is their mean."""
    survey_psf: RoundShape | None = None
    """The mean PSF of a mission that usually scans the sky."""
    axis_keys: tuple[str, ...] = ("PNT", "NOM")
    """The RA_ and DEC_ cards that best give the optical axis."""
    header_gives_axis: bool = False
    """Those cards are surer than the vignetting, which is slight beside the chips' differences."""
    psf_caveat: str | None = None
    psf_of_width: Callable[[float], RoundShape] | None = None
    """The shapes, by a width in arcsec, among which a radius map chooses."""
    ecf_table: Callable[[Cards, Band], EcfTable | None] | None = None
    """Of an image's header and band."""
    sum_of: tuple[str, ...] = ()
    exposure_is_time: bool = True


@dataclass(frozen=True)
class Product:
    """What a file's name or header says it is. None stands for "not stated"."""

    path: str
    role: Role
    observation: str | None = None
    instrument: str | None = None
    part: str | None = None
    """Which of one camera's exposures."""
    band_kev: Band | None = None
    reason: str = ""
    """Why a file of role `other` is not used, or one of a higher `rank` is passed over."""
    rank: int = 0
    """Among files that could stand in for each other, those of the lowest rank are used."""
    is_faulty: bool = False
    """It might have been meant as counts, but cannot be."""
    grid: Grid | None = None
    is_smooth: bool = False
    """A map that may be interpolated, and so need not be on the grid of its counts."""
    band_is_from_name: bool = False
    prefers_events: bool = False
    """The images are previews, with no energy filter or no known one."""


@dataclass(frozen=True)
class Mission:
    instruments: tuple[Instrument, ...]
    recognise: Callable[[str, str], Product | None] = lambda path, name: None
    """Of a path and its file name. With an observation in the answer, the file is not opened."""


def unused(path: str, reason: str) -> Product:
    return Product(path, "other", reason=reason)


def epoch_at(epochs: dict[str, tuple[str, object]], cards: Cards, usual: str) -> str:
    """The last of ecfxa's calibration epochs to start before an observation, if it has a date."""
    if (mjd := start_mjd(cards)) is None:
        return usual
    started = [name for name, (start, _) in epochs.items() if (mjd_of(start) or 0) <= mjd]
    return started[-1] if started else next(iter(epochs))


def matching(pattern: str, name: str) -> re.Match[str] | None:
    return re.fullmatch(pattern + FITS_ENDING, name, re.IGNORECASE)
