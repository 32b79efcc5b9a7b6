"""One image's pixels, checked and cleaned as they are read."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.common.bits import as_bits
from poissondet.common.records import ImageInfo
from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Rows
from poissondet.inputs.loading.exposure_maps import binned, binning, enlarged, spans
from poissondet.science.exposure import voids
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import PsfMap

Block = NDArray[np.float32]
Strip = tuple[Block, Block, Block | None]
_WHOLE_TOLERANCE = 1e-5
"""Counts stored as float32 stay whole to this share of their value, through sums and scaling."""
_NOTABLE_SHARE = 0.25
"""Of the counts, outside the exposure. XMM's unexposed corners alone hold nearly this much."""
_ENOUGH_COUNTS = 100
"""With fewer, the counts are too uncertain to judge a background by."""
_BACKGROUND_RATIOS = (0.02, 2.0)
"""A given background outside these multiples of the counts is probably in another unit."""


@dataclass
class OpenImage:
    info: ImageInfo
    psf: PsfMap
    grid: Grid
    path: str
    counts: Rows
    exposure: Rows
    background: Rows | None
    masks: list[Rows]
    rounding: float
    """The step of counts that are stored as scaled integers."""
    warn: Callable[[str], None]
    on_empty: Callable[[], None]
    _totals: Counter[str] = field(default_factory=Counter)

    @property
    def has_background(self) -> bool:
        return self.background is not None

    def has_usable_pixel(self) -> bool:
        """By the maps alone. It reads no further than the first such pixel."""
        maps = [self.exposure] * self.info.exposure_is_mapped + self.masks
        maps += [self.background] if self.background else []
        return any(
            np.all([rows(*span) > 0 for rows in maps], axis=0).any()
            for span in spans(0, *self.grid.shape)
        )

    @property
    def has_photons(self) -> bool:
        """On its usable pixels. Known once the strips have been read."""
        return self._totals["counts"] > 0

    def strips(self, height: int, out: Sequence[Block] | None = None) -> Iterator[Strip]:
        """Counts, exposure and any background. All are 0 on a pixel that must not be used.

        If (height, x) arrays are given, each strip is a view of them. They must hold zeros
        before each, since an empty margin is not written.
        """
        n_rows, width = self.grid.shape
        self._totals.clear()
        masks = self.masks + self._voids()
        for top in range(0, n_rows, height):
            bottom = min(top + height, n_rows)
            layers = np.zeros((3, bottom - top, width), np.float32) if out is None else out
            counts, exposure = (layer[: bottom - top] for layer in layers[:2])
            background = layers[2][: bottom - top] if self.background else None
            for start, stop in spans(top, bottom, width):
                part = slice(start - top, stop - top)
                into = [
                    plane[part] for plane in (counts, exposure, background) if plane is not None
                ]
                with np.errstate(over="ignore", invalid="ignore"):
                    self._fill(start, stop, masks, into)
            if bottom == n_rows:
                self._report()
            yield counts, exposure, background

    def _fill(self, start: int, stop: int, masks: list[Rows], into: list[Block]) -> None:
        """Rows of the counts, the exposure and any background."""
        margin = voids.RIM_PX if self.info.exposure_is_mapped else 0
        first = max(start - margin, 0)
        wide = self.exposure(first, min(stop + margin, self.grid.shape[0]))
        stored = self.counts(start, stop)
        in_use = np.flatnonzero(
            np.logical_or(*(as_bits(each).max(axis=0) for each in (wide, stored)))
        )
        if not in_use.size:
            return
        columns = np.s_[:, in_use[0] : in_use[-1] + 1]
        wide = wide[columns].astype(np.float32)
        usable = (wide > 0) & (wide < np.inf)
        np.copyto(wide, 0, where=~usable)
        if margin:
            usable &= ~voids.thin_rim(wide)
        own = slice(start - first, stop - first)
        counts, exposure, usable = stored[columns].astype(np.float32), wide[own], usable[own]
        if stored.dtype.kind == "f":
            usable &= np.isfinite(counts)
            np.copyto(counts, 0, where=~np.isfinite(counts))
        self._totals["unexposed"] += int(counts[exposure == 0].sum())
        for mask in masks:
            n_usable = np.count_nonzero(usable)
            usable &= mask(start, stop)[columns]
            self._totals["masked"] += int(n_usable - np.count_nonzero(usable))
        if (on_sky := self.grid.on_sky(start, stop)) is not None:
            usable &= on_sky[columns]
        counts *= usable
        self._check_counts(counts, stored.dtype.kind == "f", (int(in_use[0]), start))
        planes = [counts, exposure]
        if self.background:
            planes.append(background := self.background(start, stop)[columns].astype(np.float32))
            is_sound = (background > 0) & (background < np.inf)
            self._totals["no background"] += int(np.count_nonzero(usable & ~is_sound))
            usable &= is_sound
            np.copyto(background, 0, where=~usable)
            counts *= usable
            self._totals["background"] += background.sum(dtype=float)  # type: ignore[assignment]
        exposure *= usable
        for plane, values in zip(into, planes, strict=True):
            plane[columns] = values
        self._totals["usable"] += int(np.count_nonzero(usable))
        self._totals["counts"] += int(counts.sum())

    def _check_counts(
        self, counts: Block, may_be_fractional: bool, corner_xy: tuple[int, int]
    ) -> None:
        whole = np.rint(counts) if may_be_fractional else counts
        if counts.min() >= 0 and (whole is counts or np.array_equal(whole, counts)):
            return
        if fault := not_counts(counts, self.rounding, corner_xy):
            raise InputError(
                f"{self.path} {fault}. Give the raw counts, not an image that is weighted, "
                "smoothed, resampled, background-subtracted or divided by exposure."
            )
        counts[:] = np.abs(whole)

    def _voids(self) -> list[Rows]:
        """Exposure maps know nothing of padding, or of events that were withheld."""
        shape, factor = self.grid.shape, binning(self.grid.shape)
        if not self.info.exposure_is_mapped:
            return []
        survey = voids.VoidSurvey(shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for span in spans(0, shape[0], shape[1], survey.cell_px):
                survey.add(self.counts(*span), self.exposure(*span))
        if not survey.is_suspicious():
            return []
        exposure = binned(self.exposure, shape, factor)
        if self.background:  # It says better than the exposure where few counts are due.
            exposure = binned(self.background, shape, factor) * (exposure > 0)
        observed = voids.observed(binned(self.counts, shape, factor), exposure)
        if not (lost := np.count_nonzero(~observed & (exposure > 0))):
            return []
        self.warn(
            f"{self.path} has exposure but no counts at all over "
            f"{lost / np.count_nonzero(exposure):.1%} of its area, which is left out."
        )
        return [enlarged(observed, shape, factor)]

    def _report(self) -> None:
        totals, name = self._totals, self.info.label
        if totals["no background"]:
            self.warn(
                f"{name}: {totals['no background']:,} exposed pixels have no positive background, "
                "and are left out."
            )
        if not totals["usable"]:
            self.warn(f"{name} has no usable pixel, and adds nothing.")
            self.on_empty()
            return
        if self.masks and totals["masked"] > totals["usable"]:
            self.warn(
                f"{name}: most exposed pixels are masked. A mask is non-zero, or has its plain "
                "shapes, where pixels are good."
            )
        share = totals["unexposed"] / max(totals["unexposed"] + totals["counts"], 1)
        if share > _NOTABLE_SHARE:
            self.warn(
                f"{name}: {share:.0%} of the counts lie where exposure is 0, and are left out."
            )
        if self.background and max(totals["counts"], totals["background"]) > _ENOUGH_COUNTS:
            ratio = totals["background"] / max(totals["counts"], 1)
            if not _BACKGROUND_RATIOS[0] < ratio < _BACKGROUND_RATIOS[1]:
                self.warn(
                    f"{name}: the background sums to {ratio:.2g} times the counts. "
                    "Check that it is in counts per pixel."
                )


def not_counts(
    values: NDArray[Any], rounding: float = 0, corner_xy: tuple[int, int] = (0, 0)
) -> str | None:
    """Why these pixels cannot be photon counts, or None."""
    whole = np.rint(values)
    fractional = np.abs(values - whole) > np.maximum(_WHOLE_TOLERANCE * np.abs(whole), rounding)
    faults = {"fractional": fractional, "negative": values < -rounding}
    found = [name for name, wrong in faults.items() if wrong.any()]
    if not found:
        return None
    y, x = np.unravel_index(faults[found[-1]].argmax(), values.shape)
    return (
        f"holds {' and '.join(found)} values ({values[y, x]:.4g} at pixel "
        f"{corner_xy[0] + x + 1}, {corner_xy[1] + y + 1}), so it is not Poisson counts"
    )
