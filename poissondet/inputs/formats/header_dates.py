"""When an observation was made."""

from datetime import datetime, timedelta

from poissondet.inputs.formats.header_cards import Cards

_MJD_ZERO = datetime(1858, 11, 17)


def mjd_of(iso_date: str) -> float | None:
    try:
        moment = datetime.fromisoformat(iso_date).replace(tzinfo=None)
    except ValueError:
        return None
    return (moment - _MJD_ZERO) / timedelta(days=1)


def start_mjd(cards: Cards) -> float | None:
    return cards.number("MJD-OBS", "MJD_OBS", "MJD-BEG") or mjd_of(cards.text("DATE-OBS"))
