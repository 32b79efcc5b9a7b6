"""Settings that say how files become images."""

from poissondet.settings.base import Group


class ImageSettings(Group):
    """These act through the plan: a field's description holds their effect."""

    exposure: str | None = None
    """Exposure map of a single input image."""
    background: str | None = None
    """Background map of a single input image, in counts per pixel. Estimated when absent."""
    mask: str | None = None
    """Image that is non-zero on usable pixels, or a DS9 region file."""
    psf: str | None = None
    """`king:CORE_ARCSEC,SLOPE`, `gauss:SIGMA_ARCSEC`, an instrument's name or a FITS file."""
