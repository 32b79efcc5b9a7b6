"""Local paths and fsspec URLs, behind one set of functions."""

import bz2
import lzma
import os
import posixpath
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from isal import igzip, isal_zlib

from poissondet.errors import InputError

_PLAIN_RELATIVE = re.compile(r"\w[^/:]*(/\w[^/:]*)*")
GZIP_MARK = b"\x1f\x8b"
_DECOMPRESSORS: dict[bytes, Any] = {GZIP_MARK: igzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE: Any = (
    EOFError,
    igzip.BadGzipFile,
    isal_zlib.error,
    zlib.error,
    lzma.LZMAError,
)


def is_url(path: str) -> bool:
    return "://" in path and re.match(r"[A-Za-z][A-Za-z0-9+]+://", path) is not None


def absolute(path: str, folder: str = "") -> str:
    """Where a path points when it is written in `folder`. No file is touched."""
    if folder.startswith("/") and _PLAIN_RELATIVE.fullmatch(path):
        return f"{folder.rstrip('/')}/{path}"
    if path.startswith("file://"):
        return path.removeprefix("file://")
    if is_url(path):
        return path.rstrip("/")
    if is_url(folder) and not path.startswith("/"):
        scheme, rest = folder.split("://", 1)
        return f"{scheme}://{posixpath.normpath(f'{rest}/{path}')}"
    joined = os.path.join(folder, os.path.expanduser(path))  # noqa: PTH111, PTH118
    # After a symbolic link, ".." is not the folder that the text suggests.
    if ".." in joined.split("/"):
        return f"{os.path.realpath(parent(joined))}/{name(joined)}".removesuffix("/.")
    return os.path.abspath(joined)  # noqa: PTH100


def parent(path: str) -> str:
    return posixpath.dirname(path)


def name(path: str) -> str:
    return posixpath.basename(path)


def split_extension(path: str) -> tuple[str, str | None]:
    """`file.fits[EXT]` as its file and its extension."""
    match = path.endswith("]") and re.fullmatch(r"(.+)\[([^\[\]/]+)\]", path)
    return (match[1], match[2].strip()) if match else (path, None)


def exists(path: str) -> bool:
    with _plain_errors(path):
        return bool(_remote(path).exists(path)) if is_url(path) else Path(path).exists()


def is_folder(path: str) -> bool:
    with _plain_errors(path):
        return bool(_remote(path).isdir(path)) if is_url(path) else Path(path).is_dir()


def files_under(folder: str) -> list[str]:
    """Every file below a folder, sorted, but for hidden ones and our own output folders."""
    with _plain_errors(folder):
        if is_url(folder):
            scheme = folder.split("://")[0]
            found = [f"{scheme}://{path.lstrip('/')}" for path in _remote(folder).find(folder)]
        else:
            found = list(_walk(folder))
    outputs = tuple({path.split("store.zarr/")[0] for path in found if "/store.zarr/" in path})
    return sorted(p for p in found if "/." not in p[len(folder) :] and not p.startswith(outputs))


def open_raw(path: str) -> IO[bytes]:
    """The file's bytes as they are stored."""
    with _plain_errors(path):
        return _remote(path).open(path, "rb") if is_url(path) else Path(path).open("rb")


class Stream:
    """A file's content, decompressed whatever its name says."""

    def __init__(self, path: str) -> None:
        self.path = path
        with ExitStack() as stack, _plain_errors(path):
            self._raw = self._content = stack.enter_context(open_raw(path))
            self._mark = self._raw.read(6)
            self._raw.seek(0)
            for mark, decompressor in _DECOMPRESSORS.items():
                if self._mark.startswith(mark):
                    self._content = stack.enter_context(decompressor(self._raw))
            self.close = stack.pop_all().close

    @property
    def is_compressed(self) -> bool:
        return self._content is not self._raw

    def size_hint(self) -> int:
        """The size of the content, as far as the file tells. Ask before reading."""
        with _plain_errors(self.path):
            size = self._raw.seek(0, os.SEEK_END)
            if self._mark.startswith(GZIP_MARK) and size > 4:
                self._raw.seek(size - 4)
                size = max(size, int.from_bytes(self._raw.read(4), "little"))
            self._raw.seek(0)
        return size

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes. In a compressed file, going back means starting again."""
        with _plain_errors(self.path):
            if offset != self._content.tell():
                self._content.seek(offset)
            return self._content.read(size)

    def check_to_end(self, most_bytes: int) -> None:
        """Read on to the checksum that ends a compressed file."""
        while self.is_compressed and self._content.tell() < most_bytes:
            if not self.read(self._content.tell(), 1 << 22):
                break

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _walk(folder: str) -> Iterator[str]:
    seen = set()
    for here, folders, names in os.walk(folder, followlinks=True, onerror=_raise):
        real = os.path.realpath(here)
        if real in seen or "store.zarr" in folders:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(each for each in folders if not each.startswith("."))
        yield from (f"{here}/{each}" for each in names)


def _raise(error: OSError) -> None:
    raise error


def _remote(url: str) -> Any:
    import fsspec

    try:
        return fsspec.core.url_to_fs(url)[0]
    except ImportError as error:
        cure = "install poissondet[s3]" if url.startswith("s3") else str(error)
        raise InputError(f"{url} needs a driver that is not installed: {cure}.") from None
    except ValueError:
        raise InputError(f"{url} has an unknown protocol. Give a path or an s3:// URL.") from None


@contextmanager
def _plain_errors(path: str) -> Iterator[None]:
    """Faults of the input become sentences. Others, which a retry may cure, pass."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, where a file is needed.") from None
    except PermissionError as error:
        where = error.filename or path
        raise InputError(f"{where} may not be read. Check its permissions.") from None
    except _DAMAGE:
        raise InputError(f"{path} is damaged or cut short. Fetch it again.") from None
    except Exception as error:
        if type(error).__name__ == "NoCredentialsError":
            raise InputError(
                f"{path} needs credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or FSSPEC_S3_ANON=true for a public bucket."
            ) from None
        raise
