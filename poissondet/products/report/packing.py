"""Arrays and values as JSON that the page's scripts read. scripts/unpack.js undoes the packing."""

import base64
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng

Packed = dict[str, Any]

LOG_ORIGIN = -60
"""The natural logarithm that the codes of `pack_positive` count from. No flux limit is lower."""


def pack(values: NDArray[Any]) -> Packed:
    """An array, exactly. Its bytes are grouped by their place in a number, which deflates best."""
    little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    grouped = little.reshape(-1, 1).view(np.uint8).T.tobytes()
    deflater = zlib_ng.compressobj(1, strategy=zlib_ng.Z_RLE)
    data = base64.b64encode(deflater.compress(grouped) + deflater.flush()).decode()
    return {"type": little.dtype.str[1:], "shape": values.shape, "data": data}


def pack_counts(counts: NDArray[Any]) -> Packed:
    """Whole counts, in the smallest type that holds them."""
    highest = counts.max(initial=0)
    kind = np.min_scalar_type(int(highest) + 1) if highest < 2**31 else np.dtype(np.float32)
    return pack(np.rint(counts).astype(kind))


def pack_positive(values: NDArray[Any], precision: float) -> Packed:
    """A smooth map, as steps of this relative size along its rows. What is not positive is NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        codes = (np.log(values, dtype=np.float32) - LOG_ORIGIN) / precision + 0.5
    codes = np.fmin(np.fmax(codes, 0), 2**16 - 1).astype(np.uint16)
    steps = np.diff(codes.ravel(), prepend=np.uint16(0)).reshape(codes.shape)
    return pack(steps) | {"logStep": precision, "logOrigin": LOG_ORIGIN}


def as_json(value: Any) -> str:
    """ASCII text that is safe in a script element, whatever a user's names and warnings hold."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def as_script(value: Any) -> bytes:
    """A file of data. Browsers let a page on a disk load a script beside it, but no other data."""
    return f"poissondet({as_json(value)})\n".encode()


def json_of_script(script: bytes) -> str:
    """The reverse of `as_script`, for data that the page holds itself."""
    text = script.decode("ascii", "replace").removeprefix("poissondet(").removesuffix(")\n")
    return text.replace("<", "\\u003c")
