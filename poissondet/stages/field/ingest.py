"""The first stage of a field: its files become clean arrays in the store."""

import math
from collections.abc import Iterator

import numpy as np

from poissondet.common.typing import Floats
from poissondet.errors import InputError
from poissondet.inputs.formats.specs import FieldSpec
from poissondet.inputs.loading.load_field import OpenField, open_field
from poissondet.science.model.tiles import Box, box_around
from poissondet.science.psf.psf_maps import pack_shapes
from poissondet.science.psf.psf_models import PsfShape
from poissondet.settings import Settings
from poissondet.stages.field.open_field import CUBE_AXES, cube_file_shape
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Ingested


def ingest(spec: FieldSpec, store: FieldStore, settings: Settings) -> Ingested:
    with open_field(spec, settings) as opened:
        shape = (len(opened.images), *opened.grid.shape)
        file_shape = cube_file_shape(shape)
        names = ["counts", "exposure"]
        if any(image.has_background for image in opened.images):
            names.append("given_background")
        peak_of_rows, peak_of_columns = np.zeros(shape[1]), np.zeros(shape[2])
        for (images, rows), layers in read_blocks(opened, len(names), *file_shape[:2]):
            by_row, by_column = layers[1].max(axis=(0, 2)), layers[1].max(axis=(0, 1))
            np.maximum(peak_of_rows[rows], by_row, out=peak_of_rows[rows])
            np.maximum(peak_of_columns, by_column, out=peak_of_columns)
            # Every file must be written to, so a margin is left out only where one spans the image.
            is_one_file, whole = file_shape[1:] == shape[1:], Box.whole(layers[1].shape)
            box = box_around(by_row > 0, by_column > 0) if is_one_file else whole
            share = math.prod(box.shape) / math.prod(whole.shape)
            window = (images, *box.slices) if is_one_file else (images, rows)
            for name, values in zip(names, layers, strict=True):
                if images.start == rows.start == 0:
                    store.create(
                        name, CUBE_AXES, shape, np.float32, file_shape, fill=0, share_in_use=share
                    )
                store.write_window(name, window, values[(..., *box.slices)])
        record, zones = describe(spec, opened, float(peak_of_rows.max()))
    store.write("psf_zone", ("image", "zone_y", "zone_x"), zones)
    return record.model_copy(update={"exposed": box_around(peak_of_rows > 0, peak_of_columns > 0)})


def read_blocks(
    opened: OpenField, n_layers: int, depth: int, height: int
) -> Iterator[tuple[tuple[slice, slice], list[Floats]]]:
    """Counts, exposure and perhaps background, `depth` images and `height` rows at a time.

    Each block is overwritten by the next of the same images.
    """
    rows, columns = opened.grid.shape
    for first in range(0, len(opened.images), depth):
        images = opened.images[first : first + depth]
        # One array of all layers would be too large for the allocator to keep for the next field.
        layers = [
            np.zeros((len(images), min(height, rows), columns), np.float32) for _ in range(n_layers)
        ]
        readers = [
            image.strips(height, [layer[k] for layer in layers]) for k, image in enumerate(images)
        ]
        for top in range(0, rows, height):
            for layer in layers if top else ():
                layer[:] = 0
            for reader in readers:
                next(reader)
                if top + height >= rows:
                    next(reader, None)  # lets it finish its checks and free its files
            place = np.s_[first : first + depth, top : top + height]
            yield place, [layer[:, : rows - top] for layer in layers]


def describe(
    spec: FieldSpec, opened: OpenField, peak_exposure: float
) -> tuple[Ingested, np.ndarray]:
    """The record of a field that has been read, and the index of each zone's PSF in it."""
    if not peak_exposure > 0:
        raise InputError(
            f"{spec.images[0].counts} has no usable pixel. Check that its exposure, background "
            "and mask are above zero somewhere."
        )
    numbers: dict[PsfShape, int] = {}
    zones = [
        np.array([numbers.setdefault(shape, len(numbers)) for shape in image.psf.shapes], np.int16)[
            image.psf.zones
        ]
        for image in opened.images
    ]
    has_level = any(image.has_photons for image in opened.images) or all(
        image.has_background for image in opened.images
    )
    if not has_level:
        opened.warnings.append(
            f"{spec.images[0].counts} holds no photon on its usable pixels, so the field has no "
            "limits and is left out of the survey's area. Check that the download is whole."
        )
    shapes, ellipses = pack_shapes(list(numbers))
    axes = [image.psf.axis_xy for image in opened.images if image.psf.axis_xy]
    record = Ingested(
        grid=opened.grid,
        images=tuple(image.info for image in opened.images),
        psf_shapes=shapes,
        psf_ellipses=ellipses,
        optical_axis_xy=np.mean(axes, axis=0).tolist() if axes else None,
        psf_is_built_in=all(image.psf.is_built_in for image in opened.images),
        background_given=tuple(image.has_background for image in opened.images),
        peak_exposure=peak_exposure,
        exposure_unit=opened.exposure_unit,
        has_background_level=has_level,
        warnings=tuple(opened.warnings),
    )
    return record, np.array(zones)
