"""Files on a local disk or behind a URL such as s3://. Paths are strings joined with `/`."""

import hashlib
import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from poissondet.errors import InputError

BLOCK_BYTES = 1 << 22
PARTIAL_PREFIX = ".partial-"
REMOTE_OPTIONS = {"use_listings_cache": False}
"""Other processes write too, so a remembered listing would mislead."""


def is_remote(path: str) -> bool:
    return "://" in path


def absolute(path: str | os.PathLike[str]) -> str:
    """The form of a path that means the same on every worker."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else str(Path(text).expanduser().resolve())


def remote_system(url: str) -> Any:
    """The fsspec file system of a URL."""
    import fsspec

    protocol = url.partition("://")[0]
    try:
        return fsspec.filesystem(protocol, **REMOTE_OPTIONS)
    except ImportError as error:
        cure = 'Install poissondet with its "s3" extra' if protocol == "s3" else str(error)
        raise InputError(f"{url} needs a package that is not installed. {cure}.") from error
    except ValueError as error:
        raise InputError(f"{url} is of an unknown kind. Use a path or an s3:// URL.") from error


def open_file(path: str | os.PathLike[str]) -> IO[bytes]:
    """Open a file to read bytes."""
    path = os.fspath(path)
    return remote_system(path).open(path, "rb") if is_remote(path) else Path(path).open("rb")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a local path to write, then put that file in place whole. On error nothing changes.

    The yielded path does not exist yet, and ends in the same name, so that its suffix holds.
    """
    path = os.fspath(path)
    if is_remote(path):
        with tempfile.TemporaryDirectory(prefix="poissondet-") as folder:
            partial = Path(folder) / path.rpartition("/")[2]
            yield partial
            remote_system(path).put_file(str(partial), path)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield partial
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_bytes(path: str) -> bytes:
    return remote_system(path).cat_file(path) if is_remote(path) else Path(path).read_bytes()


def write_bytes(path: str, data: bytes) -> None:
    """Replace a file atomically."""
    if is_remote(path):
        remote_system(path).pipe_file(path, data)
        return
    with replacing(path) as partial:
        partial.write_bytes(data)


def exists(path: str) -> bool:
    return remote_system(path).exists(path) if is_remote(path) else Path(path).exists()


def is_file(path: str) -> bool:
    return remote_system(path).isfile(path) if is_remote(path) else Path(path).is_file()


def is_writable(folder: str) -> bool:
    """As far as can be told without writing."""
    return is_remote(folder) or os.access(folder, os.W_OK | os.X_OK)


def remove(path: str) -> None:
    """Remove a file or a folder with all that it holds, if it is there."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if is_remote(path):
            remote_system(path).rm(path, recursive=True)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink()


def children(folder: str) -> list[str]:
    """The sorted names directly in a folder; none if it is not there."""
    try:
        if is_remote(folder):
            paths = remote_system(folder).ls(folder, detail=False)
            return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)
        return sorted(path.name for path in Path(folder).iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def sizes(folder: str) -> dict[str, int]:
    """The size of every file at any depth of a folder, by its path in that folder."""
    if is_remote(folder):
        system = remote_system(folder)
        start = len(system._strip_protocol(folder)) + 1
        found = system.find(folder, detail=True)
        return {path[start:]: info["size"] for path, info in found.items() if path[start:]}
    start = len(folder) + 1
    paths = (f"{parent}/{name}" for parent, _, names in os.walk(folder) for name in names)
    found = {}
    for path in paths:
        with suppress(FileNotFoundError):  # a dangling link, or a file just renamed
            found[path[start:]] = os.stat(path).st_size  # noqa: PTH116 (a Path costs as much again)
    return found


def stamp(path: str) -> str:
    """A text that changes whenever the file may have changed, found without reading it."""
    if is_remote(path):
        info = remote_system(path).info(path)
        return ":".join(str(info.get(key)) for key in ("size", "ETag", "LastModified", "mtime"))
    status = Path(path).stat()
    # The change time betrays an edit whose modification time was set back.
    return f"{status.st_size}:{status.st_mtime_ns}:{status.st_ctime_ns}:{status.st_ino}"


def _blocks(path: str) -> Iterator[bytes]:
    with open_file(path) as file:
        while block := file.read(BLOCK_BYTES):
            yield block


def content_hash(path: str) -> str:
    """Identifies a file by what it holds."""
    sha = hashlib.sha256()
    for block in _blocks(path):
        sha.update(block)
    return sha.hexdigest()[:32]


def checksum(path: str) -> int:
    """Shows accidental damage, at less cost than a hash."""
    crc = 0
    for block in _blocks(path):
        crc = zlib.crc32(block, crc)
    return crc
