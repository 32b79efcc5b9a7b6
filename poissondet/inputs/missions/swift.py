"""Swift's X-ray telescope in photon-counting mode."""

import re

from poissondet.common.typing import Band
from poissondet.inputs.formats.data_subspace import EVERYTHING, kept_ranges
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
from poissondet.science.psf.psf_models import King

_ROLES: dict[str, Role] = {"sk.img": "counts", "ex.img": "exposure", "cl.evt": "events"}
_GRADES = {EVERYTHING: "012", ((0, 12),): "012", ((0, 4),): "04", ((0, 0),): "0"}


def _ecf_table(cards: Cards, band: Band) -> EcfTable | None:
    from ecfxa import SwiftXRT

    grades = _GRADES.get(kept_ranges(cards, "GRADE"))
    if grades is None or cards.text("DATAMODE") not in ("PHOTON", ""):
        return None
    epoch = epoch_at(SwiftXRT.epochs, cards, "e6")
    return EcfTable("swift", tuple(SwiftXRT.ebands.items()), ("pc", epoch, grades))


def _recognise(path: str, name: str) -> Product | None:
    if match := matching(r"sw(\d{11})xpc(?:(w\d)po)?_(sk\.img|ex\.img|cl\.evt)", name):
        role = _ROLES[match[3].lower()]
        return Product(path, role, match[1], "XRT", part=match[2], prefers_events=True)
    if re.match(r"sw\d{11}(x(pc(w\d(sl|st|po_uf)|.*\.(pha|lc|arf))|wt|im|lr|hd)|[a-wyz])", name):
        return unused(path, "a Swift file other than pointed photon-counting XRT data")
    return None


MISSION = Mission(
    instruments=(
        Instrument(
            name="XRT",
            aliases=r"swift|(swift)?xrt",
            header=r"SWIFT/XRT",
            psf=lambda energy, angle: King(core_arcsec=5.8, slope=1.55),
            bands_kev=((0.3, 10.0),),
            bin_arcsec=2.357,
            channel_kev=(0, 0.01),
            ecf_table=_ecf_table,
        ),
    ),
    recognise=_recognise,
)
