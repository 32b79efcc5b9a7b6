"""The filters that mission software records in a header's data subspace."""

from poissondet.inputs.formats.fits_reader import Cards


def filter_on(cards: Cards, column: str) -> str:
    """The ranges that a column was cut to, such as `500:2000`; empty where none is recorded."""
    for key in cards.raw:
        if key.startswith("DSTYP") and cards.text(key).upper() == column:
            return cards.text(f"DSVAL{key[5:]}")
    return ""
