"""Text files and numbers as people save and type them."""

import codecs
import math
import re
import unicodedata

from poissondet.errors import InputError
from poissondet.inputs.formats.size_limits import MAX_TEXT_BYTES
from poissondet.inputs.formats.stream import Stream

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\ufeff\u200b\u200e\u200f\u2060\x1a")


def read_bytes(path: str) -> bytes:
    parts: list[bytes] = []
    size = 0
    with Stream(path) as stream:
        too_long = stream.size_hint() > MAX_TEXT_BYTES
        while not too_long and (part := stream.read(size, 1 << 24)):
            parts.append(part)
            size += len(part)
            too_long = size > MAX_TEXT_BYTES
    if too_long:
        raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES / 1e6:g} MB. Split it.")
    return b"".join(parts)


def read_text(path: str) -> str:
    return decode(read_bytes(path), path)


def decode(content: bytes, path: str) -> str:
    """Unicode in any of its encodings, with plain line ends. A code page is never guessed."""
    if content.startswith(_SPREADSHEETS):
        raise InputError(f"{path} is a spreadsheet or a zip archive. Save it as CSV, or unpack it.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding).rstrip("\0")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not UTF-8 or UTF-16 text (line {line} has the byte "
            f"0x{content[error.start]:02x}). Save it with the encoding UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path.")
    return re.sub(r"\r+\n?", "\n", text).translate(_INVISIBLE)


def plain(text: str) -> str:
    """With typographic minus signs, spaces and wide digits as their ASCII forms."""
    if text.isascii():
        return text.strip()
    return re.sub("[\u2212\u2010-\u2014]", "-", unicodedata.normalize("NFKC", text)).strip()


def number(text: str) -> float:
    """A finite number, written with a decimal point or comma. Raises ValueError otherwise."""
    text = plain(text)
    if re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", text):
        text = text.replace(",", ".")
    value = float(re.sub(r"(?<=[\d.])[dD](?=[+-]\d+$)", "e", text))
    if not math.isfinite(value) or "_" in text:
        raise ValueError(text)
    return value


def as_spreadsheet_text(cell: str) -> str:
    """A text for CSV. One that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def from_spreadsheet_text(cell: str) -> str:
    """Undo `as_spreadsheet_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def key_of(name: str) -> str:
    """A column's or key's name, whatever its letter case, spaces and hyphens."""
    return re.sub(r"[\W_]+", "_", plain(name).lower()).strip("_")
