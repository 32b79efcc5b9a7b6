"""The bytes of an input file, whether or not it is compressed."""

import bz2
import lzma
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import numpy as np
from uncompresspy import LZWFile
from zlib_ng import gzip_ng, zlib_ng

from poissondet.common import files
from poissondet.errors import InputError

GZIP_MARK = b"\x1f\x8b"
_PIECE_BYTES, _FEWEST_PIECES = 1 << 18, 128
"""A piece stays in the processor's cache. Only from 32 MB on does glibc give untouched pages."""
_BLANK_PIECE = bytes(_PIECE_BYTES)


class _UnixCompressed(LZWFile):
    """A .Z file, as the ROSAT archive has them. The library reports damage as a ValueError."""

    def __init__(self, raw: IO[bytes]) -> None:
        with self._damage_as_end():
            super().__init__(raw, warn_truncation=False)

    def read(self, size: int = -1) -> bytes:
        with self._damage_as_end():
            return bytes(super().read(size))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._damage_as_end():
            return int(super().seek(offset, whence))

    @contextmanager
    def _damage_as_end(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, IndexError) as error:
            raise EOFError(error) from None


class _Bzip2(bz2.BZ2File):
    """Damage is reported as an `OSError` with no number, which would pass for failing storage."""

    def read(self, size: int | None = -1) -> bytes:
        try:
            return super().read(size)
        except OSError as error:
            raise (EOFError(error) if "Invalid data" in str(error) else error) from None


_DECOMPRESSORS: dict[bytes, Any] = {
    GZIP_MARK: gzip_ng.open,
    b"BZh": _Bzip2,
    b"\xfd7zXZ": lzma.open,
    b"\x1f\x9d": _UnixCompressed,
}
_DAMAGE: Any = (EOFError, gzip_ng.BadGzipFile, zlib_ng.error, lzma.LZMAError)


class Stream:
    """A file's content, decompressed whatever its name says."""

    def __init__(self, path: str) -> None:
        self.path = path
        with ExitStack() as stack, _sentences(path):
            self._raw = self._content = stack.enter_context(files.open_file(path))
            self._mark = self._raw.read(6)
            stack.callback(lambda: self._content.close())
            self._start()
            self.close = stack.pop_all().close

    def _start(self) -> None:
        """With a new decompressor, since that of zlib-ng fails once it has gone back."""
        if self.is_compressed:
            self._content.close()
        self._raw.seek(0)
        for mark, decompressor in _DECOMPRESSORS.items():
            if self._mark.startswith(mark):
                self._content = decompressor(self._raw)

    @property
    def is_compressed(self) -> bool:
        return self._content is not self._raw

    @property
    def tells_size(self) -> bool:
        return not self.is_compressed or self._mark.startswith(GZIP_MARK)

    def size_hint(self) -> int:
        """The size of the content, as far as the file tells. Ask before reading."""
        with _sentences(self.path):
            place, size = self._raw.tell(), self._raw.seek(0, os.SEEK_END)
            if self._mark.startswith(GZIP_MARK) and size > 4:
                self._raw.seek(size - 4)
                size = max(size, int.from_bytes(self._raw.read(4), "little"))
            self._raw.seek(place)
        return size

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes. In a compressed file, going back means starting again."""
        with _sentences(self.path):
            if self.is_compressed and offset < self._content.tell():
                self._start()
            if offset != self._content.tell():
                self._content.seek(offset)
            return self._content.read(size)

    def read_whole(self, most_bytes: int) -> memoryview | None:
        """None if there is more. Long runs of zeros, as in an empty margin, take no memory."""
        if most_bytes < _PIECE_BYTES * _FEWEST_PIECES or not self.tells_size:
            content = self.read(0, most_bytes + 1)
            return memoryview(content) if len(content) <= most_bytes else None
        whole, size = np.zeros(most_bytes + _PIECE_BYTES, np.uint8), 0
        while size <= most_bytes and (piece := self.read(size, _PIECE_BYTES)):
            if piece != _BLANK_PIECE:
                whole.data[size : size + len(piece)] = piece
            size += len(piece)
        return whole.data[:size].toreadonly() if size <= most_bytes else None

    def check_to_end(self, most_bytes: int) -> None:
        """Read on to the checksum that ends a compressed file."""
        while self.is_compressed and self._content.tell() < most_bytes:
            if not self.read(self._content.tell(), 1 << 22):
                break

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def _sentences(path: str) -> Iterator[None]:
    try:
        with files.reading(path):
            yield
    except _DAMAGE:
        raise InputError(f"{path} is damaged or cut short. Fetch it again.") from None
