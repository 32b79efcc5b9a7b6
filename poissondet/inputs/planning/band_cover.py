"""Which of one exposure's images can be fitted together without sharing photons."""

import math

from poissondet.inputs.loading import energy_bands
from poissondet.inputs.planning.pairing import Paired

_LOWEST_KEV = 0.01
"""Stands in for a band's edge at 0, which has no logarithm."""


def has_exposure(image: Paired) -> bool:
    return "exposure" in image.maps


def may_overlap(one: Paired, other: Paired) -> bool:
    ours, theirs = one.counts.band_kev, other.counts.band_kev
    return not ours or not theirs or energy_bands.overlap(ours, theirs)


def are_told_apart(images: list[Paired]) -> bool:
    marks = {(each.counts.instrument, each.counts.band_kev) for each in images}
    unbanded = [each.counts.instrument for each in images if not each.counts.band_kev]
    cameras = [each.counts.instrument for each in images]
    return len(marks) == len(images) and all(cameras.count(each) == 1 for each in unbanded)


def widest_cover(images: list[Paired]) -> list[Paired]:
    """Weighted interval scheduling: span with exposure maps, then span, then number of bands."""

    def coverage(chain: list[Paired]) -> tuple[float, float, int]:
        edges = [each.counts.band_kev or (1, 1) for each in chain]
        spans = [math.log(high / max(low, _LOWEST_KEV)) for low, high in edges]
        mapped = sum(span for span, each in zip(spans, chain, strict=True) if has_exposure(each))
        return round(mapped, 1), round(sum(spans), 1), len(chain)

    chains: list[list[Paired]] = [[]]
    for image in sorted(images, key=lambda each: (each.counts.band_kev or (0, 0))[1]):
        clear = (chain for chain in chains if not any(may_overlap(image, o) for o in chain))
        chains.append([*max(clear, key=coverage), image])
    return max(chains, key=coverage)
