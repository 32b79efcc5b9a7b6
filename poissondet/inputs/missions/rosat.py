"""ROSAT's position-sensitive proportional counters, in pointed observations."""

import math

from poissondet.inputs.missions.instrument import Instrument, Mission
from poissondet.science.psf.psf_models import Blend, Gaussian, King

_SIGMA_ON_AXIS_ARCSEC = 10.7
_SIGMA_STEP = 1.1


def _psf(energy_kev: float, off_axis_arcmin: float) -> Blend:
    """On axis, 50, 90 and 95% within 0.22, 0.45 and 1.55 arcmin. The mirror's blur adds to it."""
    blur_arcsec2 = 0.219 * off_axis_arcmin**2.848
    growth = math.sqrt(1 + blur_arcsec2 / _SIGMA_ON_AXIS_ARCSEC**2)
    sigma = _SIGMA_ON_AXIS_ARCSEC * _SIGMA_STEP ** round(math.log(growth, _SIGMA_STEP))
    return Blend(
        parts=((0.9375, Gaussian(sigma_arcsec=sigma)), (0.0625, King(core_arcsec=186, slope=2)))
    )


MISSION = Mission(
    instruments=(
        Instrument(
            name="PSPC",
            aliases=r"rosat|(rosat)?pspc[bc]?",
            header=r"ROSAT/PSPC.*",
            psf=_psf,
            bands_kev=((0.1, 2.4),),
            bin_arcsec=15.0,
            channel_kev=(0, 0.01),
            field_radius_arcmin=57,
            psf_caveat="ROSAT's PSF is that of a pointed observation, and is rough beyond "
            "14 arcmin off axis. For the all-sky survey, give psf.",
        ),
    )
)
