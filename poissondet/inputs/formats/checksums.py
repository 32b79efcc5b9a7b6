"""The FITS checksum convention (FITS standard 4.0, section 4.4.2.7)."""

import numpy as np

from poissondet.common.bits import as_bits
from poissondet.inputs.formats.fits_reader import Hdu

_MODULUS = 2**32 - 1
"""Adding 32-bit words in ones' complement is adding them modulo this."""
_STEP_BYTES = 2**20


def checksum_fault(hdu: Hdu) -> str | None:
    """A sentence on a `DATASUM` or `CHECKSUM` that is present and wrong."""
    stated = hdu.own_cards.number("DATASUM")
    has_checksum = hdu.own_cards.text("CHECKSUM").strip("0") != ""
    if stated is None and not has_checksum:
        return None
    read = hdu.file.reader()
    header_sum = _word_sum(read(hdu.header_offset, hdu.data_offset - hdu.header_offset, False))
    data_sum = 0
    for start in range(0, hdu.data_bytes, _STEP_BYTES):
        size = min(_STEP_BYTES, hdu.data_bytes - start)
        data_sum += _word_sum(read(hdu.data_offset + start, size, start + size == hdu.data_bytes))
    if stated is not None and (data_sum - int(stated)) % _MODULUS:
        return (
            f"The data of {hdu.path} do not match its DATASUM: they were changed or damaged "
            "after the file was written. If you did not change them, fetch it again."
        )
    if has_checksum and (header_sum + data_sum) % _MODULUS:
        changed = "the file" if stated is None else "its header, though not its data,"
        return f"{hdu.path} does not match its CHECKSUM: {changed} was changed or damaged."
    return None


def _word_sum(content: bytes | memoryview) -> int:
    n_whole, n_left = divmod(len(content), 4)
    last = bytes(content[4 * n_whole :]) + bytes(4 - n_left)
    words = np.frombuffer(content, ">u4", n_whole)
    total = words.sum(dtype=np.uint64) if as_bits(words).max(initial=0) else 0
    return int(total) + int.from_bytes(last, "big")
