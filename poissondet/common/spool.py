"""A list that is kept in a temporary file, so that a survey of any size takes little memory."""

import pickle
import weakref
from array import array
from collections.abc import Iterable, Sequence
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any, TypeVar

from poissondet.errors import RunError

T = TypeVar("T")

_IN_MEMORY_BYTES = 1 << 20
"""A run of a few hundred fields makes no file."""
_UNSET = -1


class Spool(Sequence[T]):
    """Its items must pickle, and each reading gives a new copy. For one thread at a time."""

    def __init__(self, items: Iterable[T] = ()) -> None:
        self._file = SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._starts = array("q")
        for index, item in enumerate(items):
            self.put(index, item)

    def put(self, index: int, item: T) -> None:
        """Places may be filled in any order, but each before it is read."""
        self._starts.extend([_UNSET] * (index + 1 - len(self._starts)))
        try:
            self._starts[index] = self._file.seek(0, 2)
            pickle.dump(item, self._file)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"Could not write to {gettempdir()} ({error.strerror}). Free some space there, or "
                "set TMPDIR to another folder."
            ) from None

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        if self._starts[index] == _UNSET:
            raise LookupError(f"Place {index} has not been filled")
        self._file.seek(self._starts[index])
        return pickle.load(self._file)
