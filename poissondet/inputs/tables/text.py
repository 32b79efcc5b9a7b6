"""Text files and numbers as people save and type them."""

import codecs
import math
import re
import sys
import unicodedata
from pathlib import Path

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.inputs.formats.size_limits import MAX_TEXT_BYTES
from poissondet.inputs.formats.stream import Stream

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
STANDARD_INPUT = "-"
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_ALPHABET = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
"""Western words have accents only here and there, and Windows-1252 never uses five bytes."""
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_INVISIBLE = str.maketrans("\u00a0\u202f", "  ", "\ufeff\u200b\u200e\u200f\u2060\x1a")


def shown_name(path: str) -> str:
    """What messages call a file."""
    return "Standard input" if path == STANDARD_INPUT else path


def read_bytes(path: str) -> bytes:
    """The whole of a small file, or of a pipe."""
    with files.reading(path):
        if path == STANDARD_INPUT:
            content = sys.stdin.buffer.read(MAX_TEXT_BYTES + 1) if sys.stdin else b""
        elif Path(path).is_fifo():
            with files.open_file(path) as pipe:
                content = pipe.read(MAX_TEXT_BYTES + 1)
        else:
            content = _decompressed(path)
    if len(content) > MAX_TEXT_BYTES:
        raise _too_long(path)
    return content


def _decompressed(path: str) -> bytes:
    content = bytearray()
    with Stream(path) as stream:
        if stream.size_hint() > MAX_TEXT_BYTES:
            raise _too_long(path)
        while len(content) <= MAX_TEXT_BYTES and (part := stream.read(len(content), 1 << 24)):
            content += part
    return bytes(content)


def _too_long(path: str) -> InputError:
    limit = f"{MAX_TEXT_BYTES / 1e6:g} MB"
    return InputError(f"{shown_name(path)} is past the limit of {limit}. Split it.")


def read_text(path: str) -> str:
    return decode(read_bytes(path), path)


def decode(content: bytes, path: str) -> str:
    """Unicode in any of its encodings, or else Windows-1252, with plain line ends."""
    if content.startswith(_SPREADSHEETS):
        raise InputError(f"{path} is a zip archive or an old spreadsheet. Save it as CSV.")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding).rstrip("\0")
    except UnicodeDecodeError as error:
        is_partly_unicode = encoding != "utf-8" or not content.decode(errors="ignore").isascii()
        if is_partly_unicode or _OTHER_ALPHABET.search(content):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path} is not UTF-8, UTF-16 or Windows-1252 text (line {line} has the byte "
                f"0x{content[error.start]:02x}). Save it with the encoding UTF-8."
            ) from None
        text = content.decode("cp1252")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check the path.")
    text = re.sub(r"\r+\n?", "\n", text).translate(_INVISIBLE)
    return re.sub(r"(?m)^```\w* *$", "", text)  # the fence of an example that was copied whole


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
