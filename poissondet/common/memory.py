"""Memory that the process has freed, but still holds."""

import ctypes
import sys


def give_back_freed_memory() -> None:
    """glibc keeps what arrays under 32 MB have freed, and no larger array can use that."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
