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
    return paired


def _choose_map(
    result: Paired, role: str, best: list[Product], found: list[Product], claimed: set[str]
) -> None:
    free = [each for each in found if each.path not in claimed]
    if len(best) == 1:
        result.maps[role] = best[0].path
    elif not best and len(free) == 1:
        result.maps[role] = free[0].path
        result.notes.append(
            f"{free[0].path} is taken as the {role} of {locations.name(result.counts.path)}: "
            "their names differ, but no other file fits."
        )
    elif doubts := best or free or (found if role == "exposure" else []):
        result.doubts[role] = [each.path for each in doubts]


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
    has_bands = image.role == "counts" and image.band_kev and other.band_kev
    # Names that match are believed over the bands read into them.
    if check_grid and has_bands and not energy_bands.same_band(image.band_kev, other.band_kev):  # type: ignore[arg-type]
        return False
    return not (
        check_grid and image.grid and other.grid and header_wcs.disagreement(image.grid, other.grid)
    )


def _is_tied(image: Product, other: Product) -> bool:
    """Whether more than sharing a folder connects the two."""
    return bool((image.observation and other.observation) or (image.grid and other.grid))


def _best_named(image: Product, found: list[Product]) -> list[Product]:
    """Those whose name is the image's, give or take the fewest words; the nearest folder wins."""
    if len(found) == 1 and _words(found[0].path) == _words(image.path) != ():
        return found
    ranked = defaultdict(list)
    for each in found:
        short, long = sorted((_words(image.path), _words(each.path)), key=len)
        remaining = iter(long)
        if image.observation and each.observation and not (image.grid or each.grid):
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
        ranked[distance, -len(shared)].append(each)
    return ranked[min(ranked)] if ranked else []
