"""From a heap of files to fields in which no photon is counted twice."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

from poissondet.common import locations
from poissondet.inputs import missions
from poissondet.inputs.formats import hdu_roles
from poissondet.inputs.formats.specs import FieldSpec, Ignored, ImageSpec, Plan
from poissondet.inputs.loading import energy_bands
from poissondet.inputs.missions.chandra import thresholded
from poissondet.inputs.missions.instrument import Product
from poissondet.inputs.planning.band_cover import (
    are_told_apart,
    has_exposure,
    may_overlap,
    widest_cover,
)
from poissondet.inputs.planning.classify import (
    LAST_RANK,
    band_of_events,
    describe,
    fault_as_counts,
    images_of_events,
    maps_inside,
    reconsidered,
)
from poissondet.inputs.planning.pairing import MAP_ROLES, Paired, pair
from poissondet.settings.input_settings import ImageSettings

_CURE = "Write a manifest with `poissondet scan -o`, and choose there."
_FROM_EVENTS = "its photons are taken from the event list"
_FROM_IMAGES = "its photons are taken from the images"


def single_file(location: str, settings: ImageSettings) -> Plan:
    """A file that the user names alone is the counts, whatever it is called."""
    product, name = describe(location), locations.name(locations.split_extension(location)[0])
    has_band = product.band_is_from_name and product.band_kev and not settings.bands_kev
    image = ImageSpec(
        counts=location,
        bands_kev=(product.band_kev,) if has_band and product.band_kev else None,
        **maps_inside(location),
    )
    notes = (_band_note([location]),) if has_band else ()
    return Plan(fields=(FieldSpec(name=_short(name), images=(image,)),), notes=notes)


def discover(named: list[str], in_folders: list[str], settings: ImageSettings) -> Plan:
    """Sort files into fields, in which no photon is counted twice.

    Each file is classified, and the maps are paired with the counts. The counts of one
    observation then make a field, less the sums, copies and overlapping bands among them.

    Parameters
    ----------
    named
        Files that the user gave one by one.
    in_folders
        Files found in the folders that the user gave.
    settings
        `bands_kev` chooses among bands, and a map given as an option ends the doubt about it.
    """
    found = _Discovery(settings)
    paths = found.without_copies(named + in_folders)
    namesakes = Counter(map(locations.name, paths))
    products = [
        describe(path, _role_of_folder(path) if namesakes[locations.name(path)] > 1 else None)
        for path in paths
    ]
    is_named = set(named).__contains__
    for index, each in enumerate(products):
        if each.is_faulty and is_named(each.path):
            products[index] = Product(each.path, "counts")  # Its field fails with the cause.
        elif each.is_faulty:
            found.notes.append(f"{each.path} {each.reason}, and is not used.")
        elif each.role == "other" and is_named(each.path):
            products[index] = reconsidered(each)
    products = _without_other_instruments(products)
    found.reasons |= {each.path: each.reason for each in products if each.role == "other"}
    counts = [each for each in products if each.role in ("counts", "events")]
    maps = [each for each in products if each.role in MAP_ROLES]
    observations = defaultdict(list)
    for image in found.without_binned_twice(found.without_merged(pair(counts, maps))):
        observations[_observation(image)].append(image)
    fields = [spec for images in observations.values() for spec in found.fields(images)]
    used = {path for spec in fields for path in spec.files()}
    for each in maps:
        if each.path not in used:
            found.reasons.setdefault(each.path, f"the {each.role} of no image that is used")
    if left := [each.path for each in counts if is_named(each.path) and each.path not in used]:
        more = f" Nor are {len(left) - 1} more of the counts named; `poissondet scan` says why."
        reason = found.reasons.get(left[0], "a copy")
        found.notes.append(f"{left[0]} is not used: {reason}.{more * (len(left) > 1)}")
    if found.named_bands:
        found.notes.append(_band_note(found.named_bands))
    return Plan(
        fields=tuple(sorted(fields, key=lambda spec: spec.name)),
        notes=tuple(dict.fromkeys(found.notes)),
        ignored=tuple(Ignored(path=p, reason=why) for p, why in sorted(found.reasons.items())),
    )


@dataclass
class _Discovery:
    settings: ImageSettings
    reasons: dict[str, str] = field(default_factory=dict)
    """Why each file that is left out is left out."""
    notes: list[str] = field(default_factory=list)
    named_bands: list[str] = field(default_factory=list)

    def without_copies(self, paths: Iterable[str]) -> list[str]:
        """A file beside its own compressed copy, or under a second name, counts once."""
        first: dict[str, str] = {}
        kept = []
        listed = set(paths)
        for path in sorted(listed):
            keys = [re.sub(r"\.(gz|bz2|xz|fz|Z)$", "", path), _real_path(path)]
            if thresholded(path) != path and thresholded(path) in listed:
                self.reasons[path] = "its thresholded copy is used"
            elif original := next((first[key] for key in keys if key in first), None):
                self.reasons[path] = f"a copy of {original}"
            else:
                first |= dict.fromkeys(keys, path)
                kept.append(path)
        return kept

    def without_merged(self, images: list[Paired]) -> list[Paired]:
        """CIAO writes the sum of several observations beside them."""
        merged = [each for each in images if (each.counts.observation or "").lower() == "merged"]
        paths = {each.counts.path for each in merged}
        with_singles = {
            locations.parent(each.counts.path)
            for each in images
            if each.counts.observation and each.counts.path not in paths
        }
        sums = [each for each in merged if locations.parent(each.counts.path) in with_singles]
        return self._drop(images, sums, "the sum of the observations beside it")

    def without_binned_twice(self, images: list[Paired]) -> list[Paired]:
        """Simulators and Fermi's tools leave events beside their images, and number neither."""
        unnumbered = defaultdict(list)
        for each in images:
            if not each.counts.observation:
                unnumbered[locations.parent(each.counts.path), each.counts.role].append(each)
        for (folder, role), lists in list(unnumbered.items()):
            beside = unnumbered[folder, "counts"]
            for events in lists if role == "events" else ():
                found = images_of_events(events.counts.path, [each.counts for each in beside])
                binned = [each for each in beside if each.counts in found]
                if binned and self._lack_bands(binned):
                    maps = {k: path for k, path in binned[0].maps.items() if k != "background"}
                    events.maps = maps | events.maps
                    images = self._drop(images, binned, _FROM_EVENTS)
                elif binned:
                    images = self._drop(images, [events], _FROM_IMAGES)
        return images

    def _lack_bands(self, binned: list[Paired]) -> bool:
        """Whether the user chose bands that these images cannot be known to have."""
        return bool(self.settings.bands_kev) and not all(each.counts.band_kev for each in binned)

    def fields(self, images: list[Paired]) -> list[FieldSpec]:
        if not images[0].counts.observation and not are_told_apart(images):
            self.notes.append(
                f"{', '.join(each.counts.path for each in images[:3])}"
                f"{' and others' * (len(images) > 3)} share a grid, but no bands or instruments "
                "that tell them apart, so each is a field. To fit them together, use a manifest."
            )
            return [self._field([each], []) for each in images]
        problems: list[str] = []
        images = self._without_sums(self._in_chosen_bands(images))
        cameras = defaultdict(list)
        for each in images:
            cameras[each.counts.instrument].append(each)
        kept = [each for own in cameras.values() for each in self._of_camera(own, problems)]
        return [self._field(kept, problems)] if kept else []

    def _drop(self, images: list[Paired], unwanted: list[Paired], reason: str) -> list[Paired]:
        paths = {each.counts.path for each in unwanted}
        self.reasons |= dict.fromkeys(paths, reason)
        return [each for each in images if each.counts.path not in paths]

    def _in_chosen_bands(self, images: list[Paired]) -> list[Paired]:
        chosen = self.settings.bands_kev or ()
        others = [
            each
            for each in images
            if chosen and each.counts.role == "counts" and (own := each.counts.band_kev)
            if not any(energy_bands.same_band(own, band) for band in chosen)
        ]
        return self._drop(images, others, "in none of the chosen bands")

    def _without_sums(self, images: list[Paired]) -> list[Paired]:
        cameras = {each.counts.instrument for each in images}
        for each in list(images):
            instrument = missions.instrument_named(each.counts.instrument or "")
            if instrument and cameras & set(instrument.sum_of):
                reason = fault_as_counts(each.counts.path) if each.counts.grid else None
                images = self._drop(
                    images, [each], reason or "a sum of cameras that are used singly"
                )
        return images

    def _of_camera(self, images: list[Paired], problems: list[str]) -> list[Paired]:
        events, binned = (self._of_lowest_rank(images, role) for role in ("events", "counts"))
        images = events + binned
        if events and binned:
            first_list, first_image = events[0].counts, binned[0].counts
            if (first_list.rank == LAST_RANK) != (first_image.rank == LAST_RANK):
                takes_events = first_image.rank == LAST_RANK
            else:
                are_previews = first_list.prefers_events or first_image.prefers_events
                takes_events = are_previews or self._lack_bands(binned)
            if takes_events:
                images = self._drop(images, binned, _FROM_EVENTS)
            else:
                images = self._drop(images, events, _FROM_IMAGES)
        parts = defaultdict(list)
        for each in images:
            parts[each.counts.part].append(each)
        if None in parts and len(parts) > 1:
            self._drop(images, parts.pop(None), "may be the sum of exposures that are used singly")
        kept = [each for own in parts.values() for each in self._disjoint(own, problems)]
        return sorted(kept, key=lambda each: (each.counts.band_kev or (0, 0), each.counts.path))

    def _of_lowest_rank(self, images: list[Paired], role: hdu_roles.Role) -> list[Paired]:
        images = [each for each in images if each.counts.role == role]
        lowest = min((each.counts.rank for each in images), default=0)
        for each in [each for each in images if each.counts.rank > lowest]:
            images = self._drop(images, [each], each.counts.reason)
        return images

    def _disjoint(self, images: list[Paired], problems: list[str]) -> list[Paired]:
        """Of one exposure's images, those that cover most energies with no overlap."""
        if len(images) == 1:
            return images
        for each in list(images):
            if each.counts.role == "events" and not each.counts.band_kev:
                each.counts = replace(each.counts, band_kev=band_of_events(each.counts.path))
            if each.counts.grid and (fault := fault_as_counts(each.counts.path)):
                twins = [o for o in images if o is not each and may_overlap(each, o)]
                images = self._drop(images, [each] if twins else [], fault)
        if len(images) == 1:
            return images
        best = widest_cover(images) if all(each.counts.band_kev for each in images) else images
        for one in best:
            for other in images:
                is_rival = other in best or (
                    energy_bands.same_band(
                        one.counts.band_kev or (0, 0), other.counts.band_kev or (0, 0)
                    )
                    and has_exposure(one) == has_exposure(other)
                )
                if other is not one and is_rival and may_overlap(one, other):
                    problems.append(
                        f"{one.counts.path} and {other.counts.path} may hold the same photons."
                    )
                    return images
        rest = [each for each in images if each not in best]
        return self._drop(images, rest, "its band overlaps those that are used")

    def _field(self, images: list[Paired], problems: list[str]) -> FieldSpec:
        if any(map(has_exposure, images)):
            # Such as the images of XMM's timing modes, which do not show the sky.
            bare = [each for each in images if not has_exposure(each) and not each.counts.grid]
            bare = [each for each in bare if each.counts.observation and not each.doubts]
            images = self._drop(images, bare, "has no exposure map, while the other images do")
        specs = []
        for each in images:
            self.notes += each.notes
            for role, paths in each.doubts.items():
                if not getattr(self.settings, role):
                    self.reasons |= dict.fromkeys(
                        paths, f"perhaps the {role} of {each.counts.path}"
                    )
                    problems.append(
                        f"The {role} of {each.counts.path} is ambiguous: it could be "
                        f"{' or '.join(paths[:4])}{', or none' * (len(paths) == 1)}."
                    )
            specs.append(self._image(each))
        problem = f"{' '.join(problems[:3])} {_CURE}" if problems else None
        return FieldSpec(name=_field_name(images), images=tuple(specs), problem=problem)

    def _image(self, image: Paired) -> ImageSpec:
        product = image.counts
        is_chosen = self.settings.bands_kev and product.role == "counts"
        band = product.band_kev if product.band_is_from_name or is_chosen else None
        if product.band_is_from_name:
            self.named_bands.append(product.path)
        inside = maps_inside(product.path) if product.grid and not has_exposure(image) else {}
        return ImageSpec(counts=product.path, bands_kev=band and (band,), **inside | image.maps)


def _without_other_instruments(products: list[Product]) -> list[Product]:
    """A pattern such as `pps/*` also names an observation's optical images, which stay out."""
    observations = {each.observation for each in products if each.rank < LAST_RANK} - {None}
    return [
        replace(each, role="other")
        if each.rank == LAST_RANK
        and each.observation in observations
        and not missions.instrument_named(each.instrument or "")
        else each
        for each in products
    ]


def _role_of_folder(path: str) -> hdu_roles.Role | None:
    """As in exposure/f1.fits beside counts/f1.fits."""
    name = locations.name(locations.parent(path))
    role = hdu_roles.role_of_name(name)
    return role if role in MAP_ROLES and not hdu_roles.name_without_role(name) else None


def _real_path(path: str) -> str:
    if locations.is_url(path):
        return path
    if os.path.islink(path):  # noqa: PTH114
        return os.path.realpath(path)
    return f"{_real_folder(locations.parent(path))}/{locations.name(path)}"


_real_folder = lru_cache(maxsize=1)(os.path.realpath)


def _observation(image: Paired) -> Hashable:
    product = image.counts
    if product.observation and product.observation.lower() != "merged":
        # Missions number their observations independently.
        instrument = missions.instrument_named(product.instrument or "")
        owner = (n for n, each in enumerate(missions.missions()) if instrument in each.instruments)
        return product.observation, next(owner, None)
    return (locations.parent(product.path), product.grid) if product.grid else product.path


def _field_name(images: list[Paired]) -> str:
    first = images[0].counts
    if first.observation and first.observation.lower() != "merged":
        return first.observation
    names = [_short(locations.name(each.counts.path)) for each in images]
    shared = os.path.commonprefix(names)  # noqa: RUF071
    if len(names) > 1 and not shared.endswith(("_", "-", ".")):
        shared = shared[: max(shared.rfind(mark) for mark in "_-.") + 1]
    shared = shared.rstrip("_-.")
    is_telling = bool(hdu_roles.name_without_role(shared))
    return shared if is_telling else locations.name(locations.parent(first.path)) or names[0]


def _short(name: str) -> str:
    return hdu_roles.stem(name).removesuffix(".img").removesuffix(".evt") or name


def _band_note(paths: list[str]) -> str:
    others = f" and of {len(paths) - 1} more" if len(paths) > 1 else ""
    return f"The band of {paths[0]}{others} is read from the file's name."
