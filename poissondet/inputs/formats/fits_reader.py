"""FITS files, read as a stream: only the headers that are needed, and a few rows at a time.

astropy would parse every card and hold a whole compressed image in memory. It is still used for
tile compression.
"""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.common.locations import split_extension
from poissondet.errors import InputError
from poissondet.inputs.formats import size_limits
from poissondet.inputs.formats.header_cards import Cards, parse_cards
from poissondet.inputs.formats.stream import Stream

BLOCK_BYTES = 2880
FITS_MARK = b"SIMPLE  ="
SMALL_FILE_BYTES = 48 * 2**20
"""A file up to this size, such as an eROSITA tile, is decompressed once for all its uses."""
FIELD_MEMORY_BYTES = 256 * 2**20
"""For all of a field's small files. It holds those of an XMM observation."""

Rows = Callable[[int, int], NDArray[Any]]
"""Gives rows `start` to `stop` of an image. Fastest when asked in order."""

_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True)
class Hdu:
    file: "FitsFile"
    index: int
    own_cards: Cards
    header_offset: int
    data_offset: int

    @property
    def path(self) -> str:
        return self.file.path + (f"[{self.name or self.index}]" if self.index else "")

    @property
    def name(self) -> str:
        return self.own_cards.text("EXTNAME").upper()

    @property
    def cards(self) -> Cards:
        """With those of a primary header that has no image, which describe the whole file."""
        primary = next(self.file.hdus())
        return self.own_cards if primary.shape else self.own_cards.over(primary.own_cards)

    @property
    def is_tiled(self) -> bool:
        return self.own_cards.text("ZIMAGE") == "T"

    @property
    def is_table(self) -> bool:
        return "TABLE" in self.own_cards.text("XTENSION") and not self.is_tiled

    @property
    def is_image(self) -> bool:
        return not self.is_table and len(self.shape) >= 2 and min(self.shape) > 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self._axes("ZNAXIS" if self.is_tiled else "NAXIS")

    @property
    def n_planes(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def data_bytes(self) -> int:
        axes, cards = self._axes("NAXIS"), self.own_cards
        values = math.prod(axes) + cards.whole("PCOUNT") if axes else 0
        return max(values, 0) * abs(cards.whole("BITPIX")) // 8

    @property
    def column_names(self) -> list[str]:
        numbers = range(1, min(self.own_cards.whole("TFIELDS"), 999) + 1)
        return [self.own_cards.text(f"TTYPE{n}").upper() for n in numbers]

    def _axes(self, key: str) -> tuple[int, ...]:
        count = min(self.own_cards.whole(key), 999)
        return tuple(self.own_cards.whole(f"{key}{n}") for n in range(count, 0, -1))

    def rows(self, plane: int = 0) -> Rows:
        """A reader of one plane's physical values, with NaN for blanks."""
        check_image_size(self.path, self.shape[-2:])
        if self.is_tiled:
            return self._tiled_rows(plane)
        height, width = self.shape[-2:]
        cards, read = self.own_cards, self.file.reader()
        if cards.whole("BITPIX") not in _PIXEL_TYPES:
            raise InputError(f"{self.path} has a damaged header. Fetch it again.")
        kind = np.dtype(_PIXEL_TYPES[cards.whole("BITPIX")])
        scale, zero = cards.number("BSCALE") or 1, cards.number("BZERO") or 0
        blank = cards.number("BLANK") if kind.kind != "f" else None
        row_bytes = width * kind.itemsize

        def rows(start: int, stop: int) -> NDArray[Any]:
            offset = self.data_offset + (plane * height + start) * row_bytes
            content = read(offset, (stop - start) * row_bytes, stop == height)
            stored = np.frombuffer(content, kind).reshape(-1, width)
            if kind.itemsize == 8 and zero == 2**63:
                return stored.view(">u8") ^ np.uint64(2**63)
            values = stored if (scale, zero) == (1, 0) else stored * np.float64(scale) + zero
            return values if blank is None else np.where(stored == blank, np.nan, values)

        return rows

    def _tiled_rows(self, plane: int) -> Rows:
        leading = tuple(int(n) for n in np.unravel_index(plane, self.shape[:-2] or (1,)))
        leading = leading[: len(self.shape) - 2]

        def rows(start: int, stop: int) -> NDArray[Any]:
            try:
                section = self.file.through_astropy()[self.index].section
                return np.asarray(section[(*leading, slice(start, stop))])
            except (InputError, MemoryError):
                raise
            except Exception as error:  # Each codec has exceptions of its own.
                raise InputError(f"{self.path} is damaged ({error}). Fetch it again.") from None

        return rows

    def records(self, columns: list[str]) -> Iterator[dict[str, NDArray[np.float64]]]:
        """Some numeric columns of a binary table, in blocks of rows, with NaN for nulls."""
        cards, names, read = self.own_cards, self.column_names, self.file.reader()
        n_rows, row_bytes = self.shape
        layout = _row_layout(self, columns)
        step = max(2**24 // row_bytes, 1)
        for start in range(0, n_rows, step):
            count = min(step, n_rows - start)
            offset = self.data_offset + start * row_bytes
            block = np.frombuffer(read(offset, count * row_bytes, start + count == n_rows), layout)
            values = {}
            for column in columns:
                n = names.index(column) + 1
                stored = block[column].astype(float)
                if (null := cards.number(f"TNULL{n}")) is not None:
                    stored[stored == null] = np.nan
                scale, zero = cards.number(f"TSCAL{n}") or 1, cards.number(f"TZERO{n}") or 0
                values[column] = stored * scale + zero
            yield values


class FitsFile:
    """One file, either held in memory or read through streams that `stack` closes."""

    def __init__(self, path: str, stack: ExitStack, memory_bytes: int = 0) -> None:
        self.path, self._stack = path, stack
        self.content: memoryview | None = None
        self._hdus: list[Hdu] = []
        self._next_offset: int | None = 0
        self._astropy: Any = None
        self._headers: Stream | None = None
        if memory_bytes:
            with Stream(path) as stream:
                if (size := stream.size_hint()) <= memory_bytes:
                    self.content = stream.read_whole(size if stream.tells_size else memory_bytes)
            # The file and its HDUs refer to each other, and may wait long to be collected.
            stack.callback(setattr, self, "content", None)

    def hdus(self) -> Iterator[Hdu]:
        index = 0
        while index < len(self._hdus) or self._read_header():
            yield self._hdus[index]
            index += 1

    def rest(self) -> None:
        """Give back the file descriptor that reads headers, until it is needed again."""
        if self._headers:
            self._headers.close()
            self._headers = None

    def reader(self) -> Callable[[int, int, bool], bytes | memoryview]:
        """A function of offset, size and whether this is the last read, with its own position."""
        stream: Stream | None = None
        kept_offset, kept = 0, b""

        def read(offset: int, size: int, last: bool) -> bytes | memoryview:
            nonlocal stream, kept_offset, kept
            content: bytes | memoryview
            if self.content is not None:
                content = self.content[offset : offset + size]
            else:
                stream = stream or self._stack.enter_context(Stream(self.path))
                # Strips overlap a little, and a compressed stream cannot step back.
                known = kept[offset - kept_offset :][:size] if offset >= kept_offset else b""
                content = known + stream.read(offset + len(known), size - len(known))
                kept_offset, kept = offset, content
                if last:
                    stream.check_to_end(size_limits.MAX_FITS_BYTES)
                    stream.close()
                    stream, kept = None, b""
            if len(content) < size:
                raise InputError(f"{self.path} is cut short. Fetch it again.")
            return content

        return read

    def through_astropy(self) -> Any:
        from astropy.io import fits

        if self._astropy is None:
            source = io.BytesIO(self.content) if self.content else _Seekable(self.path)
            self._stack.callback(source.close)
            with warnings.catch_warnings(action="ignore"):
                self._astropy = self._stack.enter_context(fits.open(source, lazy_load_hdus=False))
        return self._astropy

    def _block(self, offset: int) -> bytes:
        if self.content is not None:
            return bytes(self.content[offset : offset + BLOCK_BYTES])
        self._headers = self._headers or self._stack.enter_context(Stream(self.path))
        return self._headers.read(offset, BLOCK_BYTES)

    def _read_header(self) -> bool:
        start = self._next_offset
        if start is None:
            return False
        raw: dict[str, str] = {}
        for offset in range(start, start + size_limits.MAX_HEADER_BYTES, BLOCK_BYTES):
            block = self._block(offset)
            if offset == 0 and not block.startswith(FITS_MARK):
                state = "is not a FITS file" if block else "is empty"
                raise InputError(f"{self.path} {state}. Check the path, or fetch it again.")
            if offset == start > 0 and not block.startswith(b"XTENSION"):
                self._next_offset = None
                return False
            if len(block) < BLOCK_BYTES:
                raise InputError(f"{self.path} is cut short. Fetch it again.")
            if parse_cards(block.decode("latin-1"), raw):
                break
        else:
            raise InputError(
                f"{self.path} has a header past the limit of "
                f"{size_limits.MAX_HEADER_BYTES / 1e6:g} MB. Remove its HISTORY cards, or fetch "
                "it again if it is damaged."
            )
        hdu = Hdu(self, len(self._hdus), Cards(raw), start, offset + BLOCK_BYTES)
        if hdu.is_image:
            check_image_size(hdu.path, hdu.shape[-2:])
        self._next_offset = hdu.data_offset - (-hdu.data_bytes // BLOCK_BYTES) * BLOCK_BYTES
        if self._next_offset > size_limits.MAX_FITS_BYTES:
            raise InputError(
                f"{self.path} holds more than the limit of {size_limits.MAX_FITS_BYTES / 1e9:g} GB "
                "once decompressed. Split it."
            )
        self._hdus.append(hdu)
        return True


class FitsFiles(ExitStack):
    """The files of one field, each opened once."""

    def __init__(self, memory_bytes: int = FIELD_MEMORY_BYTES) -> None:
        super().__init__()
        self._files: dict[str, FitsFile] = {}
        self._spare_bytes = memory_bytes

    def file(self, path: str) -> FitsFile:
        if path not in self._files:
            for other in self._files.values():
                other.rest()
            file = FitsFile(path, self, min(self._spare_bytes, SMALL_FILE_BYTES))
            self._spare_bytes -= len(file.content or b"")
            self._files[path] = file
        return self._files[path]

    def named(self, location: str) -> Hdu | None:
        """The HDU that `file.fits[EXT]` names, or None for a plain path."""
        path, extension = split_extension(location)
        if extension is None:
            return None
        name, _, version = (part.strip() for part in extension.upper().partition(","))
        for hdu in self.file(path).hdus():
            names = (str(hdu.index), hdu.name, "PRIMARY" if hdu.index == 0 else None)
            if name in names and version in ("", str(hdu.own_cards.whole("EXTVER", 1))):
                return hdu
        listed = ", ".join(hdu.name or str(hdu.index) for hdu in self.file(path).hdus())
        raise InputError(f"{path} has no extension [{extension}]. It has: {listed}.")


def check_image_size(path: str, shape: tuple[int, ...]) -> None:
    if max(shape) > size_limits.MAX_SIDE_PX or math.prod(shape) > size_limits.MAX_PIXELS:
        raise InputError(
            f"{path} has {shape[1]} x {shape[0]} pixels, past the limit of "
            f"{size_limits.MAX_SIDE_PX:,} a side and {size_limits.MAX_PIXELS:,} in all. "
            "Cut it into fields, or use larger pixels."
        )


def _row_layout(table: Hdu, columns: list[str]) -> np.dtype[np.void]:
    from astropy.io.fits import Column, VerifyError

    offset, found = 0, {}
    try:
        for n, name in enumerate(table.column_names, 1):
            kind = Column("_", format=table.own_cards.text(f"TFORM{n}")).dtype
            if name in columns:
                if kind.shape or kind.kind not in "iuf":
                    raise InputError(f"Column {name} of {table.path} must hold one number a row.")
                found[name] = (kind.newbyteorder(">"), offset)
            offset += kind.itemsize
    except VerifyError:
        offset = -1
    if offset != table.shape[1]:
        raise InputError(f"{table.path} is not a sound binary table. Fetch it again.")
    kinds, offsets = zip(*found.values(), strict=True)
    return np.dtype(
        {"names": list(found), "formats": kinds, "offsets": offsets, "itemsize": offset}
    )


class _Seekable(io.RawIOBase):
    """A Stream as the file object that astropy expects."""

    def __init__(self, path: str) -> None:
        self._stream, self._at = Stream(path), 0
        self._size = self._stream.size_hint()

    def read(self, size: int = -1) -> bytes:
        content = self._stream.read(self._at, size)
        self._at += len(content)
        return content

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def close(self) -> None:
        self._stream.close()
        super().close()
