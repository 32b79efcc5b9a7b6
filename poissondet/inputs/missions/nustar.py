"""NuSTAR's two focal-plane modules."""

import re

from poissondet.inputs.formats.hdu_roles import Role
from poissondet.inputs.missions.instrument import Instrument, Mission, Product, matching, unused
from poissondet.science.psf.psf_models import Blend, King

_ROLES: dict[str, Role] = {"sk.img": "counts", "ex.img": "exposure", "cl.evt": "events"}
_PSF = Blend(
    parts=((0.39, King(core_arcsec=19.0, slope=2.5)), (0.61, King(core_arcsec=60.0, slope=2.5)))
)
"""A half-power diameter of 59 arcsec, and 91% within 100 arcsec. The optics' FWHM is 18 arcsec.
The detector's pixels of 12 arcsec and the aspect of each module widen it to 23 in sky images."""


def _recognise(path: str, name: str) -> Product | None:
    if match := matching(r"nu(\d{11})([AB])01_(sk\.img|ex\.img|cl\.evt)", name):
        role = _ROLES[match[3].lower()]
        return Product(path, role, match[1], f"FPM{match[2].upper()}", prefers_events=True)
    if re.match(r"nu\d{11}([AB]0[2-6]|[AB]?_)", name):
        return unused(path, "a NuSTAR file other than screened science-mode data")
    return None


MISSION = Mission(
    instruments=tuple(
        Instrument(
            name=name,
            aliases=aliases,
            header=header,
            psf=lambda energy, angle: _PSF,
            bands_kev=((3.0, 24.0),),
            bin_arcsec=2.458,
            channel_kev=(1.6, 0.04),
        )
        for name, aliases, header in (
            ("FPMA", r"(nustar)?fpma", r"NUSTAR/FPMA"),
            ("FPMB", r"(nustar)?fpmb", r"NUSTAR/FPMB"),
            ("NuSTAR", r"nustar", r"NUSTAR/.*"),
        )
    ),
    recognise=_recognise,
)
