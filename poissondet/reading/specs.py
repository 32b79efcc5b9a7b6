"""The plan: which files make which image of which field."""

from poissondet.science.records import Record


class ImageSpec(Record):
    """One image. Paths are absolute or URLs. What is None comes from the headers."""

    counts: str
    exposure: str | None = None
    background: str | None = None
    mask: str | None = None
    psf: str | None = None
    instrument: str | None = None
    e_min_kev: float | None = None
    e_max_kev: float | None = None
    ecf: float | None = None


class FieldSpec(Record):
    """The images of one observation. The name is safe as one part of a path."""

    name: str
    images: tuple[ImageSpec, ...]
