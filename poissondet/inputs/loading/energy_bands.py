"""Energy bands, from headers and file names."""

import re
from collections.abc import Sequence

import numpy as np

from poissondet.common.typing import Band, Doubles, Floats
from poissondet.inputs.formats.data_subspace import EVERYTHING, filter_text, kept_ranges
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.header_cards import Cards
from poissondet.inputs.missions.instrument import Instrument
from poissondet.science.model.spectrum import photons_in
from poissondet.settings.method_settings import SpectrumSettings

KEV_PER_UNIT = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6, "tev": 1e9}
EDGE_TOLERANCE = 0.015
"""Edges this close are the same: filters differ in whether they keep their last channel."""
_KEY_PAIRS = (("E_MIN", "E_MAX"), ("EMIN", "EMAX"), ("ENERGYLO", "ENERGYHI"))
_NO_FILTER_EV = 1e6
"""Where the range of Chandra's energy column ends."""
_ALL_CHANNELS = (1, 1024)
"""The range of Chandra's channels, which is recorded although nothing was cut."""
_MOST_LISTED = 99
"""Of the cards EMINn and EMAXn."""
_EDGE_EVENTS = 30
"""Enough to give the density of events at the end of their range to 20%."""
_MISSING_EVENTS = 100
"""Far more than chance could withhold, since real spectra also fall off beyond the last event."""
_NARROWEST_CUT = 1.2
"""Events whose energies span less than this ratio are a line."""


def band_of(cards: Cards, instrument: Instrument | None) -> Band | None:
    """The band that a header states, or the span of its filter on energy or channel."""
    for low_key, high_key in _KEY_PAIRS:
        if band := _band(cards.number(low_key), cards.number(high_key), _unit(cards, low_key)):
            return band
    parts = _kept_bands(cards, instrument)
    return (parts[0][0], parts[-1][1]) if parts else None


def parts_of(band: Band, cards: Cards, instrument: Instrument | None) -> list[Band]:
    """What is left of a band where the recorded filter cuts lines out of it."""
    kept = _kept_bands(cards, instrument)
    parts = [(max(low, band[0]), min(high, band[1])) for low, high in kept]
    return [part for part in parts if part[0] < part[1]] if len(kept) > 1 else [band]


def _kept_bands(cards: Cards, instrument: Instrument | None) -> list[Band]:
    """From eSASS's list of bands, the filter on energy, or that on channel."""
    numbers = range(1, min(cards.whole("NENERGY"), _MOST_LISTED) + 1)
    if listed := _bands([(cards.number(f"EMIN{n}"), cards.number(f"EMAX{n}")) for n in numbers], 1):
        return listed
    energies = kept_ranges(cards, "ENERGY")
    is_fermi = "GLAST" in cards.text("TELESCOP").upper()
    unit = filter_text(cards, "ENERGY", "DSUNI").lower() or ("mev" if is_fermi else "ev")
    is_filtered = energies and (unit != "ev" or energies[-1][1] != _NO_FILTER_EV)
    if is_filtered and (listed := _bands(energies, KEV_PER_UNIT.get(unit, 1e-3))):
        return listed
    if instrument is None or instrument.channel_kev is None:
        return []
    channels = kept_ranges(cards, "PI")
    if channels == EVERYTHING and cards.text("CHANTYPE") == "PI":
        channels = ((cards.whole("CHANMIN"), cards.whole("CHANMAX")),)
    if channels == (_ALL_CHANNELS,) or not np.isfinite(channels).all():
        return []
    zero, step = instrument.channel_kev
    # People write 50:199, 50:200 or 501:1000 for bands with round edges.
    edges = [(low - (low % 100 == 1), high + (high % 5 == 4)) for low, high in channels]
    return _bands([(max(zero + step * low, 0), zero + step * high) for low, high in edges], 1)


def node_weights(nodes_kev: Doubles, band: Band, spectrum: SpectrumSettings) -> Doubles:
    """The weights that average a tabulated quantity over the photons of a band.

    For f(E) linear in log E between the nodes and constant beyond them, sum(w_i f_i) is
    ∫ S(E) f(E) dE / ∫ S(E) dE over the band, where S is the assumed photon spectrum.

    Parameters
    ----------
    nodes_kev
        (n,) rising energies.

    Returns
    -------
    (n,) weights that sum to 1.
    """
    energies, photons = photons_in(band, spectrum)
    hats = [np.interp(np.log(energies), np.log(nodes_kev), row) for row in np.eye(len(nodes_kev))]
    return np.array(hats) @ photons / photons.sum()


def band_filled(energies_kev: Floats, band: Band) -> Band:
    """A band, less an end that these events were plainly cut off from, though no header says so.

    An end is cut where the events stop sharply: at the density of the last few, the rest of the
    band would hold very many. Lines alone, as simulators make them, say nothing of a cut.
    """
    if energies_kev.size < 2 * _EDGE_EVENTS:
        return band
    places = [0, _EDGE_EVENTS, energies_kev.size - 1 - _EDGE_EVENTS, energies_kev.size - 1]
    least, near_least, near_most, most = np.partition(energies_kev, places)[places].tolist()
    if near_most < _NARROWEST_CUT * near_least:
        return band

    def edge(nominal: float, last: float, inner: float) -> float:
        is_inside = band[0] < last < band[1]
        is_sharp = abs(nominal - last) * _EDGE_EVENTS > _MISSING_EVENTS * abs(last - inner)
        if not (is_inside and is_sharp and abs(nominal - last) > 2 * EDGE_TOLERANCE * nominal):
            return nominal
        round_number = float(f"{last:.2g}")
        return round_number if abs(round_number / last - 1) < EDGE_TOLERANCE else round(last, 3)

    if most <= band[0] or least >= band[1]:
        return least, most
    return edge(band[0], least, near_least), edge(band[1], most, near_most)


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


def holds(band: Band, least_kev: float, most_kev: float) -> bool:
    """Whether these energies are within a band, give or take the width of a channel."""
    slack = 1 + 2 * EDGE_TOLERANCE
    return bool(band[0] <= least_kev * slack and most_kev <= band[1] * slack)


def band_text(band: Band) -> str:
    return f"{band[0]:g}-{band[1]:g} keV"


def _unit(cards: Cards, key: str) -> float:
    in_comment = re.search(r"\b[kmgt]?ev\b", cards.raw.get(key, "").lower())
    return KEV_PER_UNIT.get(in_comment[0] if in_comment else cards.text("EUNIT").lower(), 1)


def _bands(edges: Sequence[tuple[float | None, float | None]], kev_per_unit: float) -> list[Band]:
    """All of them, or none if any is no band."""
    bands = [band for low, high in edges if (band := _band(low, high, kev_per_unit))]
    return sorted(bands) if len(bands) == len(edges) else []


def _band(low: float | None, high: float | None, kev_per_unit: float) -> Band | None:
    if low is None or high is None or not 0 <= low < high < np.inf:
        return None
    return float(f"{low * kev_per_unit:.6g}"), float(f"{high * kev_per_unit:.6g}")
