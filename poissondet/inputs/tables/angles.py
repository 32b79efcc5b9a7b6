"""Angles and sky positions as people type them."""

import math
import re

from poissondet.inputs.tables.text import number, plain

_SEXAGESIMAL = re.compile(
    r"""([+-]?)\s*(\d+)\s*([:hd°\s])\s*(\d+(?:[.,]\d+)?)\s*"""
    r"""(?:[:m'′’\s]\s*(?:(\d+(?:[.,]\d*)?)\s*(?:s|"|''|′′|”)?)?)?"""
)
_MARKED_DECIMAL = re.compile(r"(.*\d)\s*(°|d|deg|h|r|rad)")
_DEGREES_PER_MARK = {"h": 15.0, "r": math.degrees(1), "rad": math.degrees(1)}
_AT_THE_SIGN = re.compile(r"(.*?\d[^\s,;eE+-]*)[\s,;]*([+-].*)")


def degrees(text: str, *, may_be_hours: bool, degrees_per_unit: float = 1.0) -> float:
    """An angle in degrees, or NaN for a text that is none.

    Parameters
    ----------
    text
        A decimal number, which may end in a unit, or a sexagesimal one.
    may_be_hours
        True for a right ascension. A sexagesimal one is in hours, unless it is marked `d` or `°`.
    degrees_per_unit
        The unit of a bare decimal number.
    """
    text = plain(text.replace("º", "°")).lower().lstrip("'")
    try:
        if marked := _MARKED_DECIMAL.fullmatch(text):
            return number(marked[1]) * _DEGREES_PER_MARK.get(marked[2], 1.0)
        return number(text) * degrees_per_unit
    except ValueError:
        match = _SEXAGESIMAL.fullmatch(text)
    if not match or (match[3] == "h" and not may_be_hours):
        return math.nan
    whole, minutes = int(match[2]), number(match[4])
    seconds = number((match[5] or "0").rstrip(",."))
    if minutes >= 60 or seconds > 60:
        return math.nan
    in_hours = may_be_hours and match[3] not in "d°"
    size = (whole + minutes / 60 + seconds / 3600) * (15 if in_hours else 1)
    return -size if match[1] == "-" else size


def halves(position: str) -> tuple[str, str]:
    """The longitude and latitude in one text, such as `150.1 -2.3` or `10 00 24 -02 18 00`.

    Both are empty where the text cannot be parted with certainty.
    """
    text = plain(position.replace("º", "°")).strip("() ")
    if signed := _AT_THE_SIGN.fullmatch(text):
        lon, lat = signed[1], signed[2]
        # In `5 30.1 -2.0`, the 5 is the number of a row and not an hour.
        return (lon, lat) if (" " in lon) == (" " in lat.lstrip("+- ")) else ("", "")
    for separator in (r"\s*[;\t|]\s*", r",\s+", r"\s+", ","):
        parts = re.split(separator, text)
        if len(parts) == 2 and (separator == "," or "," not in parts[0] or "." not in text):
            return parts[0], parts[1]
    words = text.replace(",", " ").split() if "." in text else text.split()
    return (" ".join(words[:3]), " ".join(words[3:])) if len(words) == 6 else ("", "")
