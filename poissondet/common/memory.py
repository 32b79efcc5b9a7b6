"""Memory that the process has freed, but still holds."""

import ctypes
import sys

_LARGE_BYTES = 32 * 1024**2
"""From this size on glibc takes new memory for an array, and leaves what it holds unused."""


def make_room_for(n_bytes: int) -> None:
    """Before a large array is made, give the system back what smaller ones have freed."""
    is_worth_it = n_bytes > _LARGE_BYTES and sys.platform == "linux"
    if is_worth_it and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
