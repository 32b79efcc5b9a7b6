"""Numbers and units as people read them."""

import math
import re
from functools import cache

import astropy.units as u
from astropy.table import Table

from poissondet.columns.column import FLUX_UNIT

FLUX_UNIT_TEXT = "erg cm⁻² s⁻¹"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float | None, digits: int = 3) -> str:
    """Such as 12,345 or 0.25 or 2.5×10⁻¹⁵; nothing for a null."""
    if value is None or math.isnan(value):
        return ""
    if value == 0 or 1e-3 <= abs(value) < 1e9:
        return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"


@cache
def unit_text(unit: u.UnitBase | str | None) -> str:
    """Such as: ct s⁻¹."""
    parsed = u.Unit(unit or "")
    if parsed == u.Unit(FLUX_UNIT):
        return FLUX_UNIT_TEXT
    terms = sorted(parsed.to_string("fits").split(), key=lambda term: "-" in term)
    terms = ["ct" if term == "count" else term for term in terms]
    return re.sub(r"-?\d+", lambda power: power[0].translate(_SUPERSCRIPTS), " ".join(terms))


def limit_label(sky_area: Table) -> str:
    """Such as: Flux in 0.5–2 keV (erg cm⁻² s⁻¹)."""
    band = sky_area.meta["band_kev"].replace("-", "–")
    where = f" in {band} keV" if band else ""
    return f"{sky_area.meta['quantity'].capitalize()}{where} ({unit_text(sky_area['LIMIT'].unit)})"
