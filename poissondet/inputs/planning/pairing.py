"""Which exposure map, background, mask and PSF belong to which counts file."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product

from poissondet.common import locations
from poissondet.inputs.formats import hdu_roles, header_wcs
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.missions.instrument import Product

MAP_ROLES = ("exposure", "background", "mask", "psf")


@dataclass
class Paired:
    counts: Product
    maps: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """For each role, the files among which nothing decides."""
    notes: list[str] = field(default_factory=list)


def pair(counts: list[Product], maps: list[Product]) -> list[Paired]:
    """Give each counts file its exposure map, background, mask and PSF.

    A map is a candidate if it agrees with all that is known of the counts: observation, camera,
    exposure, band and grid. Among candidates the nearest name wins. If no name is near, a single
    candidate that no other image claims is taken, with a note. Anything else is left in doubt.

    Parameters
    ----------
    counts
        The images and event lists.
    maps
        The files whose role is one of `MAP_ROLES`.
    """
    n_in_folder = Counter(locations.parent(image.path) for image in counts)
    paired = [Paired(image) for image in counts]
    for role in sorted({each.role for each in maps}):
        index = _Index([each for each in maps if each.role == role])
        options = [index.options(image) for image in counts]
        named = [_best_named(image, found) for image, found in zip(counts, options, strict=True)]
        claimed = {each.path for best in named for each in best}
        for result, found, best in zip(paired, options, named, strict=True):
            is_alone = n_in_folder[locations.parent(result.counts.path)] == 1
            found = [each for each in found if is_alone or _is_tied(result.counts, each)]
            _choose_map(result, role, best, found, claimed)
    _share_summed_exposures(paired, maps)
    return paired


def _share_summed_exposures(paired: list[Paired], maps: list[Product]) -> None:
    """A map of all of a camera's exposures, if one of them needs it, must serve them all.

    Added to the maps that the others have of their own, it would count their time twice.
    """
    exposures = (each for each in maps if each.role == "exposure")
    sums = {each.path for each in exposures if each.observation and not (each.part or each.grid)}
    parts = [each for each in paired if each.counts.part and each.counts.observation]

    def camera(each: Paired) -> Hashable:
        return each.counts.observation, each.counts.instrument, each.counts.band_kev

    shared = {camera(e): e.maps["exposure"] for e in parts if e.maps.get("exposure") in sums}
    for each in parts:
        if camera(each) in shared and "exposure" in each.maps:
            each.maps["exposure"] = shared[camera(each)]


def _choose_map(
    result: Paired, role: str, best: list[Product], found: list[Product], claimed: set[str]
) -> None:
    free = _of_lowest_rank([each for each in found if each.path not in claimed])
    if len(best) == 1:
        result.maps[role] = best[0].path
    elif not best and len(free) == 1:
        result.maps[role] = free[0].path
        is_calibration = _is_calibration(result.counts, free[0])
        result.notes.append(
            f"{free[0].path} is taken as the PSF of {free[0].instrument}."
            if is_calibration
            else f"{free[0].path} is taken as the {role} of {locations.name(result.counts.path)}: "
            "their names differ, but no other file fits."
        )
    elif len(best) > 1 and role == "mask" and all(map(_is_outline, best)):
        result.notes.append(f"{result.counts.path} has several outlines, and none is used.")
    elif doubts := best or free or (found if role == "exposure" else []):
        result.doubts[role] = [each.path for each in doubts]


def _is_outline(mask: Product) -> bool:
    """Chandra has a fov1 file for each interval of an observation. None is needed."""
    return "_fov1." in mask.path


def _of_lowest_rank(maps: list[Product]) -> list[Product]:
    return [each for each in maps if each.rank == min(other.rank for other in maps)]


@lru_cache(maxsize=1 << 16)
def _words(path: str) -> tuple[str, ...]:
    return hdu_roles.name_without_role(locations.name(path))


class _Index:
    """The maps of one role, so that a folder of thousands is not searched for each image."""

    def __init__(self, maps: list[Product]) -> None:
        self._maps: defaultdict[Hashable, list[Product]] = defaultdict(list)
        for each in maps:
            folder = locations.parent(each.path)
            keys = [(folder, _words(each.path)), (folder, bool(each.observation), bool(each.grid))]
            for key in filter(None, (*keys, each.observation, each.grid)):
                self._maps[key].append(each)

    def options(self, image: Product) -> list[Product]:
        folder = locations.parent(image.path)
        # A namesake on another grid is kept, so that the run refuses it and does not go without.
        namesakes = self._get((folder, _words(image.path)))
        if namesakes := [each for each in namesakes if _agree(image, each, check_grid=False)]:
            return namesakes
        nearby = self._get(image.observation)
        if not nearby:
            nearby = self._get(image.grid)
            kinds = product({False, not image.observation}, {False, not nearby})
            nearby = nearby + [
                each for kind in sorted(kinds) for each in self._get((folder, *kind))
            ]
        return [each for each in nearby if _agree(image, each, check_grid=True)]

    def _get(self, key: Hashable) -> list[Product]:
        return self._maps.get(key, [])


def _agree(image: Product, other: Product, *, check_grid: bool) -> bool:
    for key in ("observation", "instrument", "part"):
        ours, theirs = getattr(image, key), getattr(other, key)
        if ours and theirs and ours != theirs:
            return False
    # Names that match are believed over the bands read into them.
    if not check_grid:
        return True
    if image.role == "counts" and other.role != "mask" and _band_distance(image, other):
        return False
    if not image.grid or not other.grid or other.is_smooth:
        return True
    is_same = header_wcs.disagreement(image.grid, other.grid) is None
    return is_same or header_wcs.corner_within(image.grid, other.grid) is not None


def _band_distance(image: Product, other: Product) -> float:
    """0 for the same band, or where either is not known."""
    ours, theirs = image.band_kev, other.band_kev
    if not ours or not theirs or energy_bands.same_band(ours, theirs):
        return 0
    return abs(ours[0] - theirs[0]) + abs(ours[1] - theirs[1])


def _is_tied(image: Product, other: Product) -> bool:
    """Whether more than sharing a folder connects the two."""
    is_alike = (image.observation and other.observation) or (image.grid and other.grid)
    return bool(is_alike) or _is_calibration(image, other)


def _is_calibration(image: Product, other: Product) -> bool:
    """A PSF that names the image's instrument and no observation serves all of its images."""
    is_same = bool(image.instrument) and image.instrument == other.instrument
    return is_same and other.role == "psf" and not other.observation


def _best_named(image: Product, found: list[Product]) -> list[Product]:
    """Those whose name is the image's, give or take the fewest words; the nearest folder wins."""
    if len(found) == 1 and _words(found[0].path) == _words(image.path) != ():
        return found
    ranked = defaultdict(list)
    for each in found:
        short, long = sorted((_words(image.path), _words(each.path)), key=len)
        remaining = iter(long)
        is_from_archive = image.observation and each.observation and not each.grid
        if is_from_archive and each.role == "mask":
            # A camera's masks hardly differ between bands, so the nearest serves any band.
            distance = _band_distance(image, each) if image.band_kev else sum(each.band_kev or ())
        elif is_from_archive and not image.grid:
            unstated = (each.part != image.part) + (each.band_kev != image.band_kev)
            distance = unstated if image.role == "counts" else int(each.part != image.part)
        elif all(word in remaining for word in short):
            distance = len(long) - len(short)
            is_beside = locations.parent(image.path) == locations.parent(each.path)
            # A bare "exposure.fits" says nothing, unless it lies beside the image or is tied to it.
            if not short and not is_beside and not _is_tied(image, each):
                continue
        else:
            continue
        shared = os.path.commonpath([locations.parent(p.path) + "/." for p in (image, each)])
        ranked[each.rank, distance, -len(shared)].append(each)
    return ranked[min(ranked)] if ranked else []
