"""From a field's description to its grid, PSFs and clean pixels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from poissondet.common.records import ImageInfo
from poissondet.errors import InputError
from poissondet.inputs.fluxes.ecf_choice import EcfChooser
from poissondet.inputs.formats.checksums import checksum_fault
from poissondet.inputs.formats.fits_reader import FitsFiles, Hdu, Rows
from poissondet.inputs.formats.header_dates import start_mjd
from poissondet.inputs.formats.specs import FieldSpec
from poissondet.inputs.loading import exposure_maps
from poissondet.inputs.loading.band_planes import (
    Layer,
    grouped_exposures,
    layers_of,
    with_sound_background,
)
from poissondet.inputs.loading.clean_image import OpenImage
from poissondet.inputs.loading.exposure_cubes import plane_weights
from poissondet.inputs.loading.exposure_units import exposure_time_s, unit_of_map
from poissondet.inputs.loading.field_grid import common_grid, rows_on
from poissondet.inputs.loading.recorded_outlines import chip_rows, cone_rows
from poissondet.inputs.loading.region_masks import region_rows
from poissondet.inputs.missions.instrument import Instrument
from poissondet.inputs.psf import psf_choice
from poissondet.inputs.psf.off_axis import Vignetting, vignetting_of
from poissondet.inputs.psf.psf_files import psf_from_file
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.science.psf.psf_models import PsfMap
from poissondet.settings.method_settings import SpectrumSettings

_COARSEST_ROUNDING = 0.02
"""Scaled integers with coarser steps could pass fractional values off as counts."""


@contextmanager
def open_field(spec: FieldSpec, settings: SpectrumSettings) -> Iterator["OpenField"]:
    """Read the headers of a field and check that they agree. Pixels are read later, as strips.

    Each counts file is split into its bands (`band_planes`), the grid that they share is found,
    and a camera's exposures in one band are added into one image. Each image then gets its
    exposure, background, masks, PSF and ECF.

    Parameters
    ----------
    spec
        The field's files, as planning paired them.
    settings
        The assumed spectrum, which gives the ECFs and weights what varies within a band.
    """
    if spec.problem:
        raise InputError(spec.problem)
    with FitsFiles() as files:
        yield OpenField(spec, settings, files)


class Warnings(list[str]):
    """Keeps each sentence once."""

    def append(self, sentence: str) -> None:
        if sentence not in self:
            super().append(sentence)


class OpenField:
    """`warnings` is complete once every image's strips have been read."""

    def __init__(self, spec: FieldSpec, spectrum: SpectrumSettings, files: FitsFiles) -> None:
        self._spectrum, self._files = spectrum, files
        self.warnings: list[str] = Warnings()
        self._layers = layers_of(spec.images, files, self.warnings)
        self.grid = common_grid(self._layers, self.warnings)
        self._footprint = cache(self._infer_footprint)
        self._vignetting: dict[object, Vignetting] = {}
        self._unit_of_map = cache(partial(unit_of_map, warnings=self.warnings))
        self._empty: set[int] = set()
        self.exposure_unit = self._common_unit()
        self._ecfs = EcfChooser(spectrum, self.exposure_unit, files, self.warnings)
        self._check_sums()
        groups = [with_sound_background(g, self.warnings) for g in grouped_exposures(self._layers)]
        self.images = self._exposed([self._image(index, g) for index, g in enumerate(groups)])

    def _check_sums(self) -> None:
        listed = ((each.hdu, each.exposure, each.background, each.mask) for each in self._layers)
        for hdu in dict.fromkeys(hdu for hdus in listed for hdu in hdus):
            if isinstance(hdu, Hdu) and (fault := checksum_fault(hdu)):
                self.warnings.append(fault)

    def _exposed(self, images: list[OpenImage]) -> tuple[OpenImage, ...]:
        """An image with no exposure must not lend the field its band, or its camera."""
        # Relative rates are listed by image, so then every image keeps its place.
        if len(images) == 1 or getattr(self._spectrum, "relative_rates", None):
            return tuple(images)
        exposed = tuple(image for image in images if image.has_usable_pixel())
        for image in images:
            if exposed and not any(image is other for other in exposed):
                self.warnings.append(f"{image.info.label} has no usable pixel, and is left out.")
        return exposed or tuple(images)

    def _image(self, index: int, layers: list[Layer]) -> OpenImage:
        first = layers[0]
        maps = {layer.exposure or n: layer for n, layer in enumerate(layers)}.values()
        backgrounds = {layer.background: layer for layer in layers if layer.background}
        masks = {layer.mask: layer for layer in layers if layer.mask}
        cone = cone_rows(self.grid, first.cards)
        step = first.hdu.own_cards.number("BSCALE") or 0
        return OpenImage(
            info=ImageInfo(
                label=first.label + (f" + {len(layers) - 1} more" if len(layers) > 1 else ""),
                instrument=first.instrument_name,
                band_kev=first.band,
                ecf=self._ecfs.of_image(layers),
                mjd=start_mjd(first.cards),
                exposure_is_mapped=first.exposure is not None,
            ),
            psf=self._psf(first),
            grid=self.grid,
            path=first.path,
            counts=_summed([self._counts(layer) for layer in layers]),
            exposure=_summed([self._exposure(layer) for layer in maps]),
            background=_summed(
                [
                    rows_on(self.grid, hdu, {each.plane_of(hdu, may_share=False): 1})
                    for hdu, each in backgrounds.items()
                ]
            )
            if backgrounds
            else None,
            masks=[self._mask(each, mask) for mask, each in masks.items()]
            + ([cone] if cone else []),
            rounding=abs(step) if abs(step) < _COARSEST_ROUNDING else 0,
            warn=self.warnings.append,
            on_empty=partial(self._note_empty, index),
        )

    def _note_empty(self, index: int) -> None:
        self._empty.add(index)
        if len(self._empty) == len(self.images):
            raise InputError(
                f"{self.images[0].path} has no usable pixel: each lacks exposure or background, "
                "or is masked. Check those maps; a mask is non-zero where pixels are good."
            )

    def _counts(self, layer: Layer) -> Rows:
        if layer.events is None:
            return layer.hdu.rows(layer.index)
        if layer.events.count and layer.events.pixels(self.grid).max() < 0:
            raise InputError(
                f"No event of {layer.path} falls on the field's images or maps. "
                "Give maps of the same observation."
            )
        return layer.events.rows(self.grid, layer.band)

    def _mask(self, layer: Layer, mask: Hdu | str) -> Rows:
        if isinstance(mask, str):
            physical = layer.events.physical_cards(self.grid) if layer.events else None
            is_placed_by_map = layer.events and not layer.events.has_pixels
            cards = layer.exposure.cards if is_placed_by_map and layer.exposure else layer.cards
            return region_rows(mask, self.grid, physical or cards)
        if mask.is_table:
            return chip_rows(mask, self.grid, layer.cards)
        rows = rows_on(self.grid, mask, {layer.plane_of(mask): 1})
        return lambda start, stop: np.abs(rows(start, stop).astype(float)) > 0

    def _unit(self, layer: Layer) -> tuple[str, float]:
        if layer.exposure:
            return self._unit_of_map(layer.exposure, layer.cards, layer.instrument)
        time_s = exposure_time_s(layer.cards)
        return ("s", time_s) if time_s else ("", 1.0)

    def _common_unit(self) -> str:
        examples = {self._unit(layer)[0]: layer for layer in reversed(self._layers)}
        if len(examples) > 1:
            cases = (f"{unit or 'unknown'} for {layer.path}" for unit, layer in examples.items())
            raise InputError(
                f"The exposure is {' but '.join(cases)}. "
                "Give every image of a field an exposure map in the same unit."
            )
        return next(iter(examples))

    def _exposure(self, layer: Layer) -> Rows:
        unit, factor = self._unit(layer)
        if layer.exposure:
            rows = rows_on(self.grid, layer.exposure, self._exposure_planes(layer, layer.exposure))
            return rows if factor == 1 else lambda start, stop: rows(start, stop) * factor
        source = "background" if layer.background else "counts"
        self.warnings.append(
            f"{layer.path} has no exposure map, so its footprint is inferred from the {source}. "
            + (
                f"Rates use the header's {factor:.6g} s and leave out vignetting."
                if unit
                else "The header gives no exposure time, so rates are counts."
            )
        )
        shape = self.grid.shape
        if layer.background:
            return lambda start, stop: np.full((stop - start, shape[1]), factor, np.float32)
        key, binning = _footprint_key(layer), exposure_maps.binning(shape)
        return lambda start, stop: (
            exposure_maps.enlarged(self._footprint(key), shape, binning)(start, stop) * factor
        )

    def _exposure_planes(self, layer: Layer, hdu: Hdu) -> dict[int, float]:
        if layer.cube_kev is not None and layer.band:
            return plane_weights(hdu, layer.cube_kev, layer.band, self._spectrum)
        if layer.cube_kev is not None and hdu.n_planes == layer.n_bands + 1:
            return {layer.index: 0.5, layer.index + 1: 0.5}
        return {layer.plane_of(hdu): 1}

    def _infer_footprint(self, key: object) -> NDArray[np.float32]:
        """From every photon that a camera has, whatever its band."""
        layers = [layer for layer in self._layers if _footprint_key(layer) == key]
        lists = {layer.events for layer in layers if layer.events}
        counts = [events.rows(self.grid, None) for events in lists]
        counts += [layer.hdu.rows(layer.index) for layer in layers if layer.events is None]
        is_sum = any(layer.instrument and layer.instrument.sum_of for layer in layers)
        return exposure_maps.inferred_exposure(counts, self.grid.shape, is_camera_sum=is_sum)

    def _psf(self, layer: Layer) -> PsfMap:
        text = layer.spec.psf
        choice = psf_choice.parse_psf(text) if text else layer.instrument
        if choice is None and not text:
            raise InputError(
                f"{layer.path} names no instrument whose PSF is known. "
                f"Give --psf, or a psf column in the manifest: {psf_choice.CHOICES}."
            )
        request = PsfRequest(
            self.grid,
            layer.cards,
            layer.band,
            layer.instrument,
            self._spectrum,
            layer.plane_of,
            self.warnings,
            partial(self._vignetting_of, layer),
            layer.instrument_name or "",
        )
        if isinstance(choice, Instrument):
            return psf_choice.instrument_psf(choice, request)
        if choice is None:
            return psf_from_file(self._files, str(text), request)
        return PsfMap.uniform(choice, self.grid.shape)

    def _vignetting_of(self, layer: Layer) -> Vignetting | None:
        """A camera's first exposure map serves all its bands."""
        key = layer.instrument_name or layer.exposure
        if layer.exposure and key not in self._vignetting:
            self._vignetting[key] = vignetting_of(self._exposure(layer), self.grid.shape)
        return self._vignetting.get(key)


def _footprint_key(layer: Layer) -> object:
    return (layer.camera, layer.part) if layer.camera else layer.hdu


def _summed(readers: list[Rows]) -> Callable[[int, int], NDArray[Any]]:
    if len(readers) == 1:
        return readers[0]
    return lambda start, stop: reduce(np.add, (rows(start, stop).astype(float) for rows in readers))
