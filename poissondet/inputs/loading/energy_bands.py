"""Energy bands, from headers and file names."""

import re

import numpy as np

from poissondet.common.typing import Band
from poissondet.inputs.formats.data_subspace import filter_on
from poissondet.inputs.formats.fits_reader import Cards, Hdu
from poissondet.inputs.missions.instrument import Instrument

KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6, "tev": 1e9}
EDGE_TOLERANCE = 0.015
"""Edges this close are the same: filters differ in whether they keep their last channel."""
_KEY_PAIRS = (("E_MIN", "E_MAX"), ("EMIN", "EMAX"), ("ENERGYLO", "ENERGYHI"))
_NO_FILTER_EV = 1e6
"""Where the range of Chandra's energy column ends."""


def band_of(cards: Cards, instrument: Instrument | None) -> Band | None:
    """The band that a header states, or the span of its filter on energy or channel."""
    for low_key, high_key in _KEY_PAIRS:
        if band := _band(cards.number(low_key), cards.number(high_key), _unit(cards, low_key)):
            return band
    low, high = _span(filter_on(cards, "ENERGY"))
    is_fermi = "GLAST" in cards.text("TELESCOP").upper()
    if (is_fermi or high != _NO_FILTER_EV) and (
        band := _band(low, high, 1e3 if is_fermi else 1e-3)
    ):
        return band
    if instrument is None or instrument.channel_kev is None:
        return None
    low, high = _span(filter_on(cards, "PI"))
    if low is None and cards.text("CHANTYPE") == "PI":
        low, high = cards.number("CHANMIN"), cards.number("CHANMAX")
    if low is None or high is None or (low, high) == (1, 1024):
        return None
    # People write 50:199, 50:200 or 501:1000 for bands with round edges.
    low, high = low - (low % 100 == 1), high + (high % 5 == 4)
    zero, step = instrument.channel_kev
    return _band(max(zero + step * low, 0), zero + step * high, 1)


def has_gaps(cards: Cards) -> bool:
    """Whether the filter cuts lines out of the band."""
    return any("," in filter_on(cards, column) for column in ("ENERGY", "PI"))


def bands_of_cube(hdu: Hdu) -> list[Band | None]:
    """From a table of bands in the same file, or a linear energy axis."""
    for table in hdu.file.hdus():
        names = table.column_names if table.is_table else []
        if {"E_MIN", "E_MAX"} <= set(names) and table.shape[0] == hdu.n_planes:
            unit = table.own_cards.text(f"TUNIT{names.index('E_MIN') + 1}").lower()
            edges = next(table.records(["E_MIN", "E_MAX"]))
            pairs = zip(edges["E_MIN"], edges["E_MAX"], strict=True)
            return [_band(low, high, KEV_PER_UNIT.get(unit, 1)) for low, high in pairs]
    cards = hdu.cards
    per_unit = KEV_PER_UNIT.get(cards.text("CUNIT3").lower())
    start, step = cards.number("CRVAL3"), cards.number("CDELT3", "CD3_3")
    if per_unit and start is not None and step and cards.text("CTYPE3") in ("ENER", "ENERGY"):
        lows = start + step * (np.arange(hdu.n_planes) + 0.5 - (cards.number("CRPIX3") or 0))
        return [_band(low, low + step, per_unit) for low in lows]
    return [None] * hdu.n_planes


def band_in_name(name: str) -> Band | None:
    """As in `0.5-2keV`, or `0300_0600` in eV."""
    number = r"(\d+(?:[.p]\d+)?)"
    if match := re.search(rf"(?<![\d.]){number}(?:-|_|to){number}_?(k?ev)", name.lower()):
        low, high = (float(match[n].replace("p", ".")) for n in (1, 2))
        # "05-2keV" hides a decimal point.
        is_plain = match[3] == "ev" or not re.match(r"0\d", match[1])
        return _band(low, high, KEV_PER_UNIT[match[3]]) if is_plain else None
    if match := re.search(r"(?<![\d.])(\d{1,2}[05]0)[-_](\d{1,3}[05]0)(?!\d)", name):
        is_x_ray = int(match[1]) >= 100 and int(match[2]) <= 15000
        return _band(int(match[1]), int(match[2]), 1e-3) if is_x_ray else None
    return None


def same_band(one: Band, other: Band) -> bool:
    return all(abs(a - b) <= EDGE_TOLERANCE * max(a, b) for a, b in zip(one, other, strict=True))


def overlap(one: Band, other: Band) -> bool:
    return min(one[1], other[1]) > max(one[0], other[0]) * (1 + EDGE_TOLERANCE)


def band_text(band: Band) -> str:
    return f"{band[0]:g}-{band[1]:g} keV"


def _unit(cards: Cards, key: str) -> float:
    in_comment = re.search(r"\b[kmgt]?ev\b", cards.raw.get(key, "").lower())
    return KEV_PER_UNIT.get(in_comment[0] if in_comment else cards.text("EUNIT").lower(), 1)


def _span(ranges: str) -> tuple[float | None, float | None]:
    match = re.fullmatch(r"[(\[]?(\d+\.?\d*):(?:.*:)?(\d+\.?\d*)[)\]]?", ranges.replace(" ", ""))
    return (float(match[1]), float(match[2])) if match else (None, None)


def _band(low: float | None, high: float | None, kev_per_unit: float) -> Band | None:
    if low is None or high is None or not 0 <= low < high:
        return None
    return float(f"{low * kev_per_unit:.6g}"), float(f"{high * kev_per_unit:.6g}")
