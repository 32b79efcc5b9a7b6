"""What a PSF is chosen or read for."""

from collections.abc import Callable
from dataclasses import dataclass

from poissondet.common.typing import Band
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import Instrument
from poissondet.inputs.psf.off_axis import Vignetting
from poissondet.science.geometry.grid import Grid
from poissondet.settings.method_settings import SpectrumSettings


@dataclass(frozen=True)
class PsfRequest:
    """One counts image, as far as its PSF depends on it."""

    grid: Grid
    cards: Cards
    band: Band | None
    instrument: Instrument | None
    spectrum: SpectrumSettings
    """Weights the energies of the band."""
    plane_of: Callable[[Hdu], int]
    """Which plane of a cube belongs to this image's band."""
    warnings: list[str]
    vignetting: Callable[[], Vignetting | None] = lambda: None
    """Reads the exposure map, if there is one."""
    instrument_name: str = ""
    """As the products state it. It may be that of an instrument that is not built in."""
