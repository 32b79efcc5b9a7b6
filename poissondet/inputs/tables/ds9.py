"""The statements of a DS9 region file.

The `regions` package skips what it cannot read, loses a global `include=0`, and has no physical
coordinates. A mask must never lose a shape in silence, so the file's grammar is read here.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from poissondet.errors import InputError
from poissondet.inputs.tables.angles import degrees
from poissondet.inputs.tables.text import plain

SKY_FRAMES = {
    "icrs": "icrs",
    "fk5": "fk5",
    "j2000": "fk5",
    "fk4": "fk4",
    "b1950": "fk4",
    "galactic": "galactic",
    "ecliptic": "barycentricmeanecliptic",
}
"""DS9's names, and astropy's."""
PIXEL_FRAMES = ("image", "physical")
ANNOTATIONS = ("text", "line", "vector", "ruler", "compass", "projection", "segment")
"""Marks that neither cover an area nor stand for a source."""

_AREAS = "circle|ellipse|box|rotbox|annulus|polygon|[eb]?panda"
_KINDS = "|".join((_AREAS, "point", "composite", *ANNOTATIONS))
_FRAME = "|".join((*SKY_FRAMES, *PIXEL_FRAMES))
_SHAPE = re.compile(rf"([+!-]?)\s*(?:\w+\s+(?=point))?({_KINDS})\b\s*(?:\(([^()]*)\)|([^()]*))")
_START = rf"(?i:\s*(?:(?:{_FRAME})\s*(?:;|$)|[+!-]?\s*(?:{_KINDS})\s*[(\d]))"
_FIRST_LINE = re.compile(rf"global\s+\w+\s*=|({_FRAME})\s*($|;{_START})|[+!-]?({_KINDS})\s*\(")
_QUOTED = r"""\{[^}]*\}|"[^"]*"|'[^']*'"""
_STATEMENT = re.compile(
    rf"(?P<body>[^;#|]*)(?P<joined>\|\|)?\s*"
    rf"(?:(?:#|(?=composite\s*=))(?P<properties>(?:=\s*(?:{_QUOTED})|[^;]|;(?!{_START}))*))?;?"
)
_PROPERTY = re.compile(rf"(\w+)\s*=\s*({_QUOTED}|[^\s;]+)")
_FALSE = ("0", "false", "f", "no", "n", "off")


class Shape(NamedTuple):
    """One shape, with the frame and properties that hold for it."""

    where: str
    """Its file and line, for messages."""
    frame: str
    kind: str
    parameters: tuple[str, ...]
    is_included: bool
    label: str

    def sky_degrees(self, index: int = 0) -> tuple[float, float]:
        """The position that starts at this parameter, in its own frame. NaN if it is none."""
        lon, lat = (*self.parameters[index : index + 2], "", "")[:2]
        is_equatorial = self.frame not in ("galactic", "ecliptic")
        return degrees(lon, may_be_hours=is_equatorial), degrees(lat, may_be_hours=False)


def is_region_file(text: str) -> bool:
    """Whether a text starts as a region file does, and not as a table."""
    lines = (line.strip().lower() for line in text[:100_000].split("\n"))
    first = next((line for line in lines if line and not line.startswith("#")), "")
    return _FIRST_LINE.match(first) is not None


def read_shapes(text: str, path: str) -> Iterator[Shape]:
    """Every shape in a file. The members of a composite come one by one."""
    frame = ""
    defaults: dict[str, str] = {}
    of_composite: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        where = f"{path}, line {number}"
        for body, is_joined, own in _statements(line):
            if body == "global":
                defaults |= own
            elif body in SKY_FRAMES or body in PIXEL_FRAMES:
                frame = body
            elif match := _SHAPE.fullmatch(body):
                sign, kind = match[1], match[2]
                own |= {"include": str(sign == "+")} if sign else {}
                if kind == "composite":
                    of_composite = own
                    continue
                parameters = tuple(re.findall(r"[^\s,]+", match[3] or match[4] or ""))
                include = (defaults | of_composite | own).get("include", "1")
                yield Shape(
                    where,
                    frame or _unstated_frame(parameters),
                    "box" if kind == "rotbox" else kind,
                    parameters,
                    is_included=include.lower() not in _FALSE,
                    label=own.get("text", ""),
                )
                of_composite = of_composite if is_joined else {}
            else:
                raise unreadable(where, body)


def unreadable(where: str, statement: str) -> InputError:
    return InputError(
        f"{where}: {statement[:60]!r} is not a DS9 circle, ellipse, box, annulus or polygon in "
        "image, physical or sky coordinates. Save the regions in DS9 format."
    )


def _unstated_frame(parameters: tuple[str, ...]) -> str:
    """CIAO's files name no frame. They are physical, unless their positions are angles."""
    return "fk5" if parameters and re.search("[:hd]", parameters[0]) else "physical"


def _statements(line: str) -> Iterator[tuple[str, bool, dict[str, str]]]:
    """Each statement's body in lower case, whether `||` joins it to the next, and properties."""
    # DS9 hides the head of a composite from other programs, as a comment.
    rest = re.sub(r"(?i)^#\s*(?=[+-]?composite\s*\()", "", line.strip())
    if rest.startswith("#"):
        return
    rest = re.sub(r"(?i)^global\b", "global #", rest)
    while rest:
        match = _STATEMENT.match(rest)
        if not match or not match.end():
            yield rest, False, {}
            return
        if body := plain(match["body"].replace("″", '"').replace("′", "'")).lower():
            found = _PROPERTY.findall(match["properties"] or "")
            unquoted = {k.lower(): v[1:-1] if v[0] in "{\"'" else v for k, v in found}
            yield body, bool(match["joined"]), unquoted
        rest = rest[match.end() :].strip()
