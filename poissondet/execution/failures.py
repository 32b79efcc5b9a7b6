"""What an exception means for a run: whether to try again, give up a job, or stop."""

import errno
import re
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from distributed import KilledWorker

from poissondet.errors import InputError, RunError

Kind = Literal["input", "transient", "killed", "error", "fatal"]

NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# astropy and NumPy report a short write without its errno.
SHORT_WRITE = re.compile(r"No space left|Not enough space|\d+ requested and \d+ written")
PASSING = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.EMFILE, errno.EHOSTUNREACH}
NETWORK_PACKAGES = ("aiohttp", "botocore")


@dataclass(frozen=True)
class Failure:
    """An exception as plain text, which any process can unpickle."""

    kind: Kind
    message: str
    trace: str = ""


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def is_disk_full(error: BaseException) -> bool:
    return any(
        isinstance(cause, OSError) and (cause.errno in NO_ROOM or SHORT_WRITE.search(str(cause)))
        for cause in _causes(error)
    )


def disk_full_message(output: str) -> str:
    return (
        f"There is no room left to write {output}. Free some space and run the same command "
        'again: finished fields are kept. With keep = "results" they take far less.'
    )


def _is_transient(error: BaseException) -> bool:
    return (
        isinstance(error, ConnectionError | TimeoutError | MemoryError)
        or (isinstance(error, OSError) and error.errno in PASSING)
        or (
            type(error).__module__.startswith(NETWORK_PACKAGES)
            and re.search("Connection|Timeout|Payload", type(error).__name__) is not None
        )
    )


def failure_of(error: BaseException, output: str) -> Failure:
    """Judge an exception raised by work on a folder."""
    if is_disk_full(error):
        return Failure("fatal", disk_full_message(output))
    if isinstance(error, RunError):
        return Failure("fatal", str(error))
    if isinstance(error, KilledWorker):
        return Failure(
            "killed",
            "Its worker died each time, also when it ran alone. It may need more memory, "
            "or a smaller tile_size.",
        )
    # A reader calls a file bad also when the file server failed it.
    transient = any(_is_transient(cause) for cause in _causes(error))
    if isinstance(error, InputError):
        return Failure("transient" if transient else "input", str(error))
    transient = transient or (isinstance(error, OSError) and error.errno is None)
    return Failure(
        "transient" if transient else "error",
        " ".join(f"{type(error).__name__}: {error}".split()),
        "".join(traceback.format_exception(error)),
    )
