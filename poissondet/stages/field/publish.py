"""A field's last stage: its sensitivity file, its pictures, and its summary for the merge."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.columns.band_columns import name_in
from poissondet.columns.field_columns import hardness_columns
from poissondet.columns.flags import Quality
from poissondet.common import files
from poissondet.common.records import Columns, ImageInfo
from poissondet.common.typing import Band
from poissondet.products import field_sensitivity, paths
from poissondet.products.field_summary import (
    LIMIT_ARRAYS,
    Depth,
    Published,
    Quantity,
    SampleSummary,
    count_in_cells,
    in_band,
)
from poissondet.products.figures import preview
from poissondet.products.formats.schema import text_width
from poissondet.products.report.field_view import write_field_view
from poissondet.science.geometry.field_outline import OutlineTracer, outline_block_px
from poissondet.science.model.tiles import Box
from poissondet.science.pixels.blocks import block_sums
from poissondet.science.survey import matching
from poissondet.settings import Settings
from poissondet.store.field_store import FieldStore
from poissondet.store.provenance import Provenance, field_provenance
from poissondet.store.stage_records import Ingested, Measured


def publish(store: FieldStore, settings: Settings) -> None:
    """Write fields/FIELD and store the `Published` record."""
    measured = store.read_record(Measured)
    detections = store.read_table("detections")
    if len(detections["RA"]) != measured.n_detections:
        raise RuntimeError(f"{store.path} holds other detections than its record counts")
    if not np.isfinite(detections["RA"] + detections["DEC"]).all():
        raise RuntimeError(f"{store.path} holds a detection with no position on the sky")

    maps = _MapReader(store, measured)
    # A visit's products are the same whether or not a stack takes it in.
    as_made = settings.model_copy(update={"stack": bool(measured.visits)})
    provenance = field_provenance(store, as_made)
    field_sensitivity.write_field_map(store, measured, provenance, maps.strips)
    depths = maps.depths(detections)
    pixel_arcsec = measured.grid.pixel_arcsec()
    # Flux is the fairer picture: RATE sums only the cameras that cover a pixel.
    shown: Quantity = "FLUX" if "FLUX" in depths else "RATE"
    picture = preview.draw_preview(
        maps.binned_counts(),
        maps.sampled(shown),
        depths[shown].median if shown in depths else 1.0,
        detections,
        maps.side,
        pixel_arcsec,
    )
    files.write_bytes(f"{store.output}/{paths.field_preview(store.name)}", picture)
    write_field_view(maps.stored, measured, detections)

    systematic = settings.systematic_arcsec
    if systematic is None:
        systematic = matching.default_systematic_arcsec(pixel_arcsec)
    errors = matching.position_error(detections["RADEC_ERR"], pixel_arcsec, systematic)
    outline = maps.tracer.outline()
    record = Published(
        outline=outline,
        pixel_arcsec=pixel_arcsec,
        depths=depths if outline else {},
        rate_unit=measured.rate_unit,
        exposure_unit=measured.exposure_unit,
        channels=_channels(measured.images),
        samples={
            name: _publish_band(store, measured, provenance, name, detections)
            for name in measured.bands
        },
        n_images=len(measured.images),
        label_width=text_width(image.label for image in measured.images),
        visits=measured.visits,
        n_detections=measured.n_detections,
        n_hardness_ratios=_count_hardness_ratios(detections),
        cells=count_in_cells(detections),
        mjd=min((image.mjd for image in measured.images if image.mjd is not None), default=None),
        systematic_arcsec=systematic,
        widest_reach_arcsec=matching.reach(matching.scatter(errors, detections["EXT"])).max(
            initial=0
        ),
        min_likelihood=measured.min_likelihood,
        n_false=measured.n_false,
        n_false_error=measured.n_false_error,
        warnings=measured.warnings,
        n_untrusted=np.count_nonzero(detections["QUALITY"] > Quality.AFFECTED),
        troubled_share=measured.troubled_share,
        structure=measured.structure,
        psf=measured.psf_fit and measured.psf_fit.summary(),
    )
    store.write_record(record)


def _channels(images: Iterable[ImageInfo]) -> tuple[tuple[str, Band | None], ...]:
    return tuple(
        sorted({(image.instrument or "", image.nominal_band) for image in images}, key=repr)
    )


def _publish_band(
    store: FieldStore, measured: Measured, provenance: Provenance, name: str, detections: Columns
) -> SampleSummary:
    sample, maps = measured.bands[name], _MapReader(store, measured, name)
    field_sensitivity.write_field_map(store, measured, provenance, maps.strips, name)
    own = {column: detections[name_in(column, name)] for column in ("ASSUMED_RATE", "ASSUMED_FLUX")}
    channels = _channels(measured.images[number] for number in sample.images)
    return SampleSummary(depths=maps.depths(own), channels=channels, n_false=sample.n_false)


class _MapReader:
    """Hands out a field's limit maps in strips, and notes on the way all else that is needed."""

    def __init__(self, store: FieldStore, measured: Measured, band: str | None = None) -> None:
        self.band = band
        self._shape, self.side = measured.grid.shape, preview.binning(measured.grid.shape)
        self._multiple = math.lcm(self.side, outline_block_px(self._shape))
        exposed = store.read_record(Ingested).exposed if store.has_record(Ingested) else None
        self.box = (exposed or Box.whole(self._shape)).in_whole_blocks(self._multiple, self._shape)
        self.stored = field_sensitivity.StoredMaps(store, self.box)
        self.tracer = OutlineTracer(measured.grid, (self.box.left, self.box.top))
        self._samples: dict[Quantity, list[NDArray[Any]]] = {}
        self._extremes: dict[Quantity, list[float]] = {}

    def strips(self, quantity: Quantity) -> Iterator[NDArray[Any]]:
        return field_sensitivity.with_margin(self._noted(quantity), self.box, self._shape)

    def sampled(self, quantity: Quantity) -> NDArray[Any]:
        """At one pixel of each of the preview's blocks, once the strips have been taken."""
        return self._in_preview(self._samples[quantity], np.nan)

    def binned_counts(self) -> NDArray[Any]:
        strips = self.stored.strips("picture", self.side)
        return self._in_preview([block_sums(np.fmax(strip, 0), self.side) for strip in strips], 0)

    def _in_preview(self, strips: list[NDArray[Any]], fill: float) -> NDArray[Any]:
        whole = Box.whole(self._shape).in_blocks(self.side)
        return self.box.in_blocks(self.side).padded(np.vstack(strips), whole, constant_values=fill)

    def _noted(self, quantity: Quantity) -> Iterator[NDArray[Any]]:
        name = in_band(LIMIT_ARRAYS[quantity], self.band)
        for strip in self.stored.strips(name, self._multiple):
            covered = field_sensitivity.is_positive(strip)
            strip = np.where(covered, strip, np.nan).astype(np.float32, copy=False)
            self._samples.setdefault(quantity, []).append(strip[:: self.side, :: self.side].copy())
            if covered.any():
                extremes = [np.fmin.reduce(strip, None), np.fmax.reduce(strip, None)]
                self._extremes.setdefault(quantity, []).extend(extremes)
            if quantity == "RATE":
                self.tracer.add(covered)
            yield strip

    def depths(self, detections: Columns) -> dict[Quantity, Depth]:
        depths = {}
        for quantity, extremes in self._extremes.items():
            samples = np.vstack(self._samples[quantity])
            samples = samples[~np.isnan(samples)]
            values = detections[f"ASSUMED_{quantity}"]
            depths[quantity] = Depth(
                least=min(extremes),
                median=np.median(samples if samples.size else extremes),
                most=max(extremes),
                brightest=values[np.isfinite(values)].max(initial=0),
            )
        return depths


def _count_hardness_ratios(detections: Columns) -> int:
    count = 0
    while hardness_columns(count + 1)[0].name in detections:
        count += 1
    return count
