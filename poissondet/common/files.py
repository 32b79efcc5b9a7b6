"""Files on a local disk or behind a URL such as s3://. This is the one layer over fsspec."""

import hashlib
import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from poissondet.common.locations import is_url
from poissondet.errors import InputError

BLOCK_BYTES = 1 << 22
"""Files are hashed in pieces of this size, which hides the latency of remote storage."""
PARTIAL_PREFIX = ".partial-"
"""Starts the name of a file that is still being written."""
REMOTE_OPTIONS = {"use_listings_cache": False}
"""Other processes write too, so a remembered listing would mislead."""
PROTOCOL_OPTIONS = {"s3": {"max_concurrency": 1}}
"""s3fs otherwise asks for the size of each file before it reads it, which doubles the requests."""

WRITE_GUARDS: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("write_guards", default=())
"""Each raises if the present task has lost its right to write, because another took its work."""


def check_right_to_write() -> None:
    """Call at the last moment before anything is stored or removed."""
    for guard in WRITE_GUARDS.get():
        guard()


def resolve(path: str | os.PathLike[str]) -> str:
    """The form of a path that means the same on every worker: absolute, with links followed."""
    text = os.fspath(path).removeprefix("file://")
    try:
        return text.rstrip("/") if is_url(text) else str(Path(text).expanduser().resolve())
    except RuntimeError as error:  # a loop of links, or the home of no user
        raise InputError(f"{text} leads nowhere ({str(error).rstrip('.')}). Mend it.") from None


def remote_system(url: str) -> Any:
    """The fsspec file system of a URL."""
    import fsspec

    protocol = url.partition("://")[0]
    try:
        return fsspec.filesystem(protocol, **REMOTE_OPTIONS, **PROTOCOL_OPTIONS.get(protocol, {}))
    except ImportError as error:
        cure = "install poissondet[s3]" if protocol == "s3" else str(error)
        raise InputError(f"{url} needs a driver that is not installed: {cure}.") from None
    except ValueError:
        raise InputError(f"{url} has an unknown protocol. Give a path or an s3:// URL.") from None


@contextmanager
def reading(path: str) -> Iterator[None]:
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
    except Exception as error:
        if type(error).__name__ == "NoCredentialsError":
            raise InputError(
                f"{path} needs credentials. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or FSSPEC_S3_ANON=true for a public bucket."
            ) from None
        raise


@contextmanager
def writing(path: str) -> Iterator[None]:
    """A place that the user named, and that refuses what is written, becomes a sentence."""
    try:
        yield
    except Exception as error:
        if (cause := storage_fault(error)) is None:
            raise
        raise InputError(f"Could not write {path} ({cause}). Choose another place.") from error


def storage_fault(error: BaseException) -> str | None:
    """What a disk or an object store objects to, in its own words. None for any other error."""
    if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
        return " ".join(str(getattr(error, "strerror", None) or error).split()).rstrip(".")
    return None


def open_file(path: str | os.PathLike[str]) -> IO[bytes]:
    """Open a file to read bytes."""
    path = os.fspath(path)
    return remote_system(path).open(path, "rb") if is_url(path) else Path(path).open("rb")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a local path to write, then put that file in place whole. On error nothing changes.

    The yielded path does not exist yet, and ends in the same name, so that its suffix holds.
    """
    path = os.fspath(path)
    if is_url(path):
        with tempfile.TemporaryDirectory(prefix="poissondet-") as folder:
            partial = Path(folder) / path.rpartition("/")[2]
            yield partial
            check_right_to_write()
            remote_system(path).put_file(str(partial), path)
        return
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield partial
        check_right_to_write()
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_bytes(path: str) -> bytes:
    return remote_system(path).cat_file(path) if is_url(path) else Path(path).read_bytes()


def write_bytes(path: str, data: bytes) -> None:
    """Replace a file atomically."""
    if is_url(path):
        check_right_to_write()
        remote_system(path).pipe_file(path, data)
        return
    with replacing(path) as partial:
        partial.write_bytes(data)


def exists(path: str) -> bool:
    with reading(path):
        return _remote_kind(path) is not None if is_url(path) else Path(path).exists()


def is_folder(path: str) -> bool:
    with reading(path):
        return (
            _remote_kind(path) in ("directory", "bucket") if is_url(path) else Path(path).is_dir()
        )


def is_file(path: str) -> bool:
    return _remote_kind(path) == "file" if is_url(path) else Path(path).is_file()


def _remote_kind(url: str) -> str | None:
    """None if nothing is there. fsspec's own tests would say the same of storage that is down."""
    try:
        return str(remote_system(url).info(url)["type"])
    except FileNotFoundError:
        return None


def _remote_files(url: str) -> dict[str, int]:
    """The size of every object below a URL, by its path there, without the markers of folders."""
    system = remote_system(url)
    start = len(system._strip_protocol(url).rstrip("/")) + 1
    found = system.find(url, detail=True).items()
    return {key[start:]: info["size"] for key, info in found if key[start:] and key[-1] != "/"}


def is_writable(folder: str) -> bool:
    """As far as can be told without writing."""
    return is_url(folder) or os.access(folder, os.W_OK | os.X_OK)


def remove(path: str) -> None:
    """Remove a file or a folder with all that it holds, if it is there."""
    check_right_to_write()
    with suppress(FileNotFoundError, NotADirectoryError):
        if is_url(path):
            # One by one, because fsspec's `rm` would take `run[1]` for a pattern.
            system = remote_system(path)
            for key in system.find(path):
                check_right_to_write()
                system.rm_file(key)
        elif Path(path).is_dir() and not Path(path).is_symlink():
            shutil.rmtree(path)
        else:
            Path(path).unlink()


def children(folder: str) -> list[str]:
    """The sorted names directly in a folder; none if it is not there."""
    try:
        if is_url(folder):
            system = remote_system(folder)
            paths = {path.rstrip("/") for path in system.ls(folder, detail=False)}
            # An empty object that marks a folder is listed as the folder's own child.
            paths.discard(system._strip_protocol(folder).rstrip("/"))
            return sorted(path.rpartition("/")[2] for path in paths)
        return sorted(path.name for path in Path(folder).iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def inputs_under(folder: str) -> list[str]:
    """Every file below a folder, sorted, but for hidden ones and our own output folders."""
    with reading(folder):
        if is_url(folder):
            found = [f"{folder.rstrip('/')}/{path}" for path in _remote_files(folder)]
        else:
            found = list(_walk(folder))
    outputs = tuple({path.split("store.zarr/")[0] for path in found if "/store.zarr/" in path})
    return sorted(p for p in found if "/." not in p[len(folder) :] and not p.startswith(outputs))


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


def sizes(folder: str) -> dict[str, int]:
    """The size of every file at any depth of a folder, by its path in that folder."""
    if is_url(folder):
        return _remote_files(folder)
    start = len(folder) + 1
    paths = (f"{parent}/{name}" for parent, _, names in os.walk(folder) for name in names)
    found = {}
    for path in paths:
        with suppress(FileNotFoundError):  # a dangling link, or a file just renamed
            found[path[start:]] = os.stat(path).st_size  # noqa: PTH116 (a Path costs as much again)
    return found


def stamp(path: str) -> str:
    """A text that changes whenever the file may have changed, found without reading it."""
    if is_url(path):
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
