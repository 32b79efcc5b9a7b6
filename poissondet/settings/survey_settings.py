"""Settings of the survey products."""

from pydantic import Field

from poissondet.settings.group import Group
from poissondet.settings.input_settings import Text

MAX_HEALPIX_ORDER = 24


class SurveySettings(Group):
    """A change of these redoes no fit."""

    healpix_order: int | None = Field(None, ge=0, le=MAX_HEALPIX_ORDER)
    """Order of the survey's map (NSIDE = 2^order). By default it follows the images' pixels."""
    systematic_arcsec: float | None = Field(None, ge=0, le=3600)
    """Error of a field's astrometry, added to RADEC_ERR in matching. By default 1.5, but at least
    0.1 and at most 2 of the field's pixels."""
    astrometry: Text | None = None
    """A table of reference positions, such as Gaia's, to fit each field's shift and roll to."""
    acronym: str = Field("PDET", pattern=r"^[A-Za-z0-9]{1,12}$")
    """The start of each source's NAME: up to 12 letters and digits."""
