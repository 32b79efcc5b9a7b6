"""What an exception means for a run: whether to try again, give up a job, or stop."""

import errno
import re
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from distributed import KilledWorker

from poissondet.errors import InputError, RunError
from poissondet.execution.write_claims import ClaimLostError

Kind = Literal["input", "unreachable", "transient", "killed", "error", "fatal"]

PAUSES_S: dict[Kind, tuple[float, ...]] = {
    "unreachable": (0.2, 2.0, 10.0, 30.0, 60.0),  # outlasts the restart of a file server
    "transient": (0.2, 2.0, 10.0),  # a shortage of memory or of handles passes soon, or never
    "error": (0.0,),  # the second try first looks for damaged data
}
"""The wait before each new try."""

NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
# astropy and NumPy report a short write without its errno.
SHORT_WRITE = re.compile(r"No space left|Not enough space|\d+ requested and \d+ written")
NO_ANSWER = {errno.EIO, errno.EHOSTUNREACH, errno.EHOSTDOWN, errno.ENETUNREACH, errno.ENETDOWN}
PASSING = {errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.EMFILE}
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
    return isinstance(error, MemoryError | ClaimLostError) or (
        isinstance(error, OSError) and error.errno in PASSING
    )


def _is_unreachable(error: BaseException) -> bool:
    return (
        isinstance(error, ConnectionError | TimeoutError)
        or (isinstance(error, OSError) and error.errno in NO_ANSWER)
        or (
            type(error).__module__.startswith(NETWORK_PACKAGES)
            and re.search("Connection|Timeout|Payload", type(error).__name__) is not None
        )
    )


def failure_of(error: BaseException, output: str) -> Failure:
    """Judge an exception raised by work on a folder."""
    if is_disk_full(error):
        return Failure("fatal", disk_full_message(output))
    if isinstance(error, RunError) and not isinstance(error, ClaimLostError):
        return Failure("fatal", str(error))
    if isinstance(error, KilledWorker):
        return Failure(
            "killed",
            "Its worker died each time, also when it ran alone. It may need more memory, "
            "or a smaller tile_size.",
        )
    # A reader calls a file bad also when the file server failed it.
    passing: Kind | None = None
    if any(map(_is_unreachable, _causes(error))):
        passing = "unreachable"
    elif any(map(_is_transient, _causes(error))):
        passing = "transient"
    if isinstance(error, InputError):
        return Failure(passing or "input", str(error))
    has_no_reason = isinstance(error, OSError) and error.errno is None
    return Failure(
        passing or ("transient" if has_no_reason else "error"),
        " ".join(f"{type(error).__name__}: {error}".split()),
        "".join(traceback.format_exception(error)),
    )
