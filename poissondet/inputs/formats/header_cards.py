"""The cards of a FITS header. astropy's Header would parse and verify every one of them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_CARD_BYTES = 80


class Cards:
    """A header. Values are parsed when asked for, and a broken card harms no other."""

    def __init__(self, raw: dict[str, str]) -> None:
        self.raw = raw

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Cards":
        """From an astropy header, or the `meta` of a table."""
        return cls(
            {str(k).upper(): "'" + str(v).replace("'", "''") + "'" for k, v in values.items()}
        )

    def text(self, *keys: str) -> str:
        """The first of these keys' values that is not blank."""
        for key in keys:
            raw = self.raw.get(key, "").strip()
            if raw.startswith("'"):
                value = raw[1:].replace("''", "\0").split("'")[0].replace("\0", "'").strip()
            else:
                value = raw.split("/")[0].strip()
            if value:
                return value
        return ""

    def number(self, *keys: str) -> float | None:
        """The first of these keys' values that is a finite number."""
        for key in keys:
            with suppress(ValueError):
                if key in self.raw and math.isfinite(
                    value := float(self.text(key).replace("D", "E"))
                ):
                    return value
        return None

    def whole(self, key: str, default: int = 0) -> int:
        value = self.number(key)
        return default if value is None else int(value)

    def over(self, other: "Cards") -> "Cards":
        return Cards(other.raw | self.raw)


def parse_cards(block: str, raw: dict[str, str]) -> bool:
    """Add a block's cards to `raw`, and say whether it ends the header."""
    for at in range(0, len(block), _CARD_BYTES):
        if block[at + 8] == "=":
            raw.setdefault(block[at : at + 8].rstrip().upper(), block[at + 9 : at + _CARD_BYTES])
        elif block.startswith("CONTINUE", at) and raw:
            key = next(reversed(raw))
            start, is_continued, _ = raw[key].rpartition("&'")
            if is_continued:
                raw[key] = start + block[at + 8 : at + _CARD_BYTES].partition("'")[2]
        elif block.startswith("END     ", at):
            return True
    return False
