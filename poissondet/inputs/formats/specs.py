"""The plan: which files make which image of which field."""

import re
import sys
import unicodedata
from collections import Counter
from typing import Any

from pydantic import SerializerFunctionWrapHandler, model_serializer

from poissondet.common.locations import split_extension
from poissondet.common.records import Record
from poissondet.common.typing import Band

MAX_NAME_BYTES = 100


class ImageSpec(Record):
    """One counts file. Paths are absolute or URLs. What is None comes from the headers."""

    counts: str
    exposure: str | None = None
    background: str | None = None
    mask: str | None = None
    psf: str | None = None
    instrument: str | None = None
    bands_kev: tuple[Band, ...] | None = None
    """The band of an image, of each plane of a cube, or of each image binned from events."""
    ecfs: tuple[float, ...] | None = None
    """One for all of this file's bands, or one for each."""
    bin_arcsec: float | None = None
    arf: str | None = None
    rmf: str | None = None

    @model_serializer(mode="wrap")
    def _as_format_1_has_it(self, usual: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """It enters the products' hash of the inputs, so keys that format 1 lacks need a value."""
        return {k: v for k, v in usual(self).items() if v is not None or k not in ("arf", "rmf")}

    def files(self) -> tuple[str, ...]:
        psf_file = self.psf if self.psf and "/" in self.psf else None
        paths = (
            self.counts,
            self.exposure,
            self.background,
            self.mask,
            psf_file,
            self.arf,
            self.rmf,
        )
        return tuple(split_extension(path)[0] for path in paths if path)


class FieldSpec(Record):
    """The images of one observation. The name is safe as one part of a path."""

    name: str
    images: tuple[ImageSpec, ...]
    problem: str | None = None
    """Why this field cannot be run. It fails with this sentence, and the others go on."""

    def files(self) -> tuple[str, ...]:
        """Every file that the field reads, once."""
        return tuple(dict.fromkeys(path for image in self.images for path in image.files()))


class Ignored(Record):
    path: str
    reason: str

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}"


class Plan(Record):
    fields: tuple[FieldSpec, ...] = ()
    notes: tuple[str, ...] = ()
    """What was assumed."""
    ignored: tuple[Ignored, ...] = ()


def safe_name(name: str) -> str:
    """A field's name as one harmless part of a path or URL, on any file system."""
    encoding = sys.getfilesystemencoding()
    name = unicodedata.normalize("NFC", name).encode(encoding, "replace").decode(encoding)
    name = re.sub(r"[^\w.+\- ]", "_", name)
    name = name.encode()[:MAX_NAME_BYTES].decode(errors="ignore").strip()
    name = re.sub(r"^[._]{2,}|^\.|\.$", "_", name).replace("..", "_")
    return f"_{name}" if name in ("", "zarr.json") else name


def with_distinct_names(fields: list[FieldSpec]) -> tuple[list[FieldSpec], list[str]]:
    """The fields under safe names that differ even where letter case is ignored, and notes."""
    taken = {field.name.casefold() for field in fields if field.name == safe_name(field.name)}
    seen: Counter[str] = Counter()
    renamed, notes = [], []
    for field in fields:
        name = base = safe_name(field.name)
        if base != field.name or seen[base.casefold()]:
            count = 1
            while name.casefold() in taken:
                count += 1
                name = f"{base}_{count}"
            taken.add(name.casefold())
            notes.append(f"Field {field.name!r} is called {name}, so that it has its own folder.")
        seen[name.casefold()] += 1
        renamed.append(field if name == field.name else field.model_copy(update={"name": name}))
    return renamed, notes
