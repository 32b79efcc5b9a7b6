"""What a file or an extension holds, from its header and the words of its name."""

import re
from typing import Literal

from poissondet.common import locations
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import FitsFiles, Hdu

Role = Literal["counts", "events", "exposure", "background", "mask", "psf", "other"]

# Earlier roles win: "exposure_image" is an exposure map.
_WORDS: dict[Role, str] = {
    "psf": r"psf\w*|\w*psf",
    "mask": r"\w*mask|maskim\w*|detmsk|msk",
    "other": r"flux|rate|sens\w*|smooth\w*|adapt\w*|model|resid\w*|sig|snr|err|errors?",
    "background": r"backgr\w*|back|b[kc]+g(?:map|img|rnd|d)?|bgd?(?:map)?|bk",
    "exposure": r"expos\w*|b?expo?(?:map|img|cube)?|expim\w*|m?ex|emap",
    "counts": r"counts?(?:map)?|cts|cnts|cmap|ccube|img|ima?|images?|sk|sci|data",
}
# "exp1" numbers an exposure, and "keV" is often written against the next word.
_WORD = re.compile(r"exp\d+|kev|[a-z]+")
_WORD_OR_NUMBER = re.compile(rf"{_WORD.pattern}|\d+(?:\.\d+)?")
_ANY_ROLE = re.compile("|".join(["map", "evts?", "events?", *_WORDS.values()]))
_CAPITAL = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])")
_ALSO_IN_TARGETS = ("ex", "sig")
"""As in EX Lup and Sig Ori. They give a role only at the end of a name."""
_EVENTS = re.compile(r"evt|event|evli", re.IGNORECASE)
SOURCE_MASK = re.compile(r"cheese|(src|source)s?_?mask", re.IGNORECASE)
"""Hides the very sources that are sought."""
_SUFFIX = re.compile(r"(\.(fits?|fts|ftz|fz|gz|bz2|xz|Z))+$", re.IGNORECASE)


def stem(file_name: str) -> str:
    """A name without the endings that say only how the file is stored."""
    return _SUFFIX.sub("", file_name)


def _lowered(name: str) -> str:
    return _CAPITAL.sub("_", stem(name).replace("keV", "kev")).lower()


def role_of_name(name: str) -> Role | None:
    return next(iter(roles_in_name(name)), None)


def roles_in_name(name: str) -> list[Role]:
    """Every role that a word of the name suggests, the likeliest first."""
    if SOURCE_MASK.search(name):
        return ["other"]
    words = _WORD.findall(_lowered(name))
    for index, word in enumerate(words):
        if word in _ALSO_IN_TARGETS and not all(map(_ANY_ROLE.fullmatch, words[index:])):
            words[index] = ""
    return [role for role, form in _WORDS.items() if any(re.fullmatch(form, w) for w in words)]


def name_without_role(name: str) -> tuple[str, ...]:
    """The words and numbers that a counts image shares with its maps."""
    words = _WORD_OR_NUMBER.findall(_lowered(name))
    return tuple(word for word in words if word[0].isdigit() or not _ANY_ROLE.fullmatch(word))


def role_of_header(hdu: Hdu) -> Role | None:
    """Only maps are known by their header: they inherit the cards of counts and events."""
    if is_event_list(hdu):
        return "events"
    cards = hdu.cards
    stated = " ".join(cards.text(key) for key in ("CONTENT", "HDUCLAS2")).upper()
    if cards.number("ECF") and cards.text("BUNIT").lower() in ("arcsec", "logical", "physical"):
        return "psf"
    if "APEDX" in cards.raw and hdu.n_planes > 1:
        return "psf"
    marks: dict[str, Role] = {"MASK": "mask", "BACKGROUND": "background", "SENSITIV": "other"}
    marks |= {"BKG": "background", "EXPOSURE": "exposure", "EXPMAP": "exposure"}
    return next((role for mark, role in marks.items() if mark in stated), None)


def is_event_list(hdu: Hdu) -> bool:
    if not hdu.is_table:
        return False
    columns = set(hdu.column_names)
    says_events = "EVENT" in hdu.name + hdu.own_cards.text("HDUCLAS1").upper() or "EVT" in hdu.name
    says_events &= not hdu.name.startswith("REJ")  # ROSAT keeps the rejected events too.
    return says_events and ({"X", "Y"} <= columns or {"RA", "DEC"} <= columns)


def is_region_table(hdu: Hdu) -> bool:
    """Such as the outlines of Chandra's chips in a fov1 file."""
    return hdu.is_table and {"X", "Y", "SHAPE"} <= set(hdu.column_names)


def find_hdu(files: FitsFiles, location: str, role: Role) -> Hdu:
    """The image, or for counts also the event list, that a path means in this role."""

    def fits_role(hdu: Hdu) -> bool:
        is_other_form = {"counts": is_event_list, "mask": is_region_table}.get(role)
        return hdu.is_image or bool(is_other_form and is_other_form(hdu))

    if named := files.named(location):
        if not fits_role(named):
            raise InputError(f"{location} is not an image. Name the extension that holds it.")
        return named
    file = files.file(location)
    primary = next(file.hdus())
    # An event list may carry a picture of all its events, in no particular band.
    name = locations.name(file.path)
    is_image = primary.is_image and not (_EVENTS.search(name) and role_of_name(name) is None)
    if is_image and role == "counts" and role_of_name(primary.name) in (None, "counts"):
        return primary
    found = [hdu for hdu in file.hdus() if fits_role(hdu)]
    if not found:
        kinds = "image or event list with sky positions" if role == "counts" else "image"
        cure = "a FITS image or an instrument's name" if role == "psf" else f"the {role} image"
        raise InputError(f"{location} holds no {kinds}. Give {cure}.")
    by_name = [hdu for hdu in found if role_of_name(hdu.name) == role or is_event_list(hdu)]
    chosen = by_name or ([primary] if primary.is_image else found)
    if len(chosen) > 1:
        listed = ", ".join(hdu.name or str(hdu.index) for hdu in chosen)
        raise InputError(
            f"{location} holds several images ({listed}). Name the {role} as in {chosen[0].path}."
        )
    return chosen[0]
