"""Paths and URLs as text: strings joined with `/`. To read or write one, see `files`."""

import os
import posixpath
import re

_PLAIN_RELATIVE = re.compile(r"\w[^/:]*(/\w[^/:]*)*")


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
