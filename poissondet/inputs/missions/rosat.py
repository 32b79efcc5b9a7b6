"""ROSAT's position-sensitive proportional counters, in pointed observations."""

import math

from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.missions.instrument import Instrument, Mission, Product, matching, unused
from poissondet.science.psf.psf_models import Blend, Gaussian, King

_ROLES: dict[str, Role] = {"bas": "events", "im": "counts", "mex": "exposure", "bk": "background"}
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


def _recognise(path: str, name: str) -> Product | None:
    match = matching(r"(r([pfsh])\d{6}[a-z]\d\d)_(bas|mex|im|bk|[a-z]{3})([123])?", name)
    if not match:
        return None
    sequence, detector, kind, band = (group and group.lower() for group in match.groups()[:4])
    if kind not in _ROLES:
        return unused(path, "a ROSAT product of another kind")
    # The archive's bands differ between its releases, so the events are preferred. `part` ties
    # each image to its own background, and the events to none.
    return Product(
        path,
        _ROLES[kind],
        sequence,
        None if detector == "h" else "PSPC",
        part=band or ("events" if kind == "bas" else None),
        reason="its photons are in the image of the whole band",
        rank=int(band in ("2", "3")),
        prefers_events=True,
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
    ),
    recognise=_recognise,
)
