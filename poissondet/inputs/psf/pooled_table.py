"""The PSF model that `poissondet psf` wrote."""

from dataclasses import replace

import numpy as np

from poissondet.errors import InputError
from poissondet.inputs.formats.fits_reader import Hdu
from poissondet.inputs.formats.fits_tables import read_columns
from poissondet.inputs.psf.off_axis import pointing_at, pointing_of
from poissondet.inputs.psf.psf_choice import band_energy_kev
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.science.psf.psf_maps import psf_map_of, tangential_stretch
from poissondet.science.psf.psf_models import PsfMap, zone_centres
from poissondet.science.psf.psf_rows import PsfRow

_MAX_ROWS = 10_000
"""Fifteen cameras and bands take 400."""


def pooled_psf(table: Hdu, request: PsfRequest) -> PsfMap:
    """The rows of the image's instrument and nearest band, laid out about its optical axis."""
    try:
        rows = _rows_for(table, _read_rows(table), request)
        shapes = [row.shape() for row in rows]
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{table.path} is not a PSF model as `poissondet psf` writes it. Make it again."
        ) from None
    grid, vignetting = request.grid, request.vignetting()
    pointing = request.instrument and pointing_of(
        request.instrument, request.cards, grid, vignetting
    )
    axis_xy = (
        (pointing and pointing.axis_xy)
        or (vignetting and (vignetting.axis_xy or vignetting.middle_xy))
        or ((grid.shape[1] - 1) / 2, (grid.shape[0] - 1) / 2)
    )
    angles, listed = pointing_at(grid, axis_xy).off_axis_arcmin, [row.off_axis for row in rows]
    nearest = np.rint(np.interp(angles, listed, np.arange(len(rows)))).astype(int)
    log_ratios = np.interp(angles, listed, np.log([row.axis_ratio for row in rows]))
    stretch = tangential_stretch(*zone_centres(grid.shape), axis_xy, log_ratios)
    return replace(psf_map_of(shapes, nearest, stretch), axis_xy=axis_xy)


def _read_rows(table: Hdu) -> list[PsfRow]:
    if not 0 < table.shape[0] <= _MAX_ROWS:
        raise ValueError("the table is empty or too long")
    columns = read_columns(table)
    names = [name.strip() for name in columns["INSTRUMENT"].astype(str)]
    numbers = [columns[name.upper()].astype(float).tolist() for name in PsfRow._fields[1:5]]
    parts = [
        columns[name.upper()].reshape(len(names), -1).astype(float).tolist()
        for name in PsfRow._fields[5:]
    ]
    return [PsfRow(*values) for values in zip(names, *numbers, *parts, strict=True)]


def _rows_for(table: Hdu, rows: list[PsfRow], request: PsfRequest) -> list[PsfRow]:
    """By rising angle. A model of one unnamed instrument serves any, as does any for an unnamed."""
    names, name = sorted({row.instrument for row in rows}), request.instrument_name
    if name not in names:
        if len(names) > 1 or (name and names[0]):
            raise InputError(
                f"{table.path} holds the PSF of {', '.join(filter(None, names))}, but the image is "
                f"of {name or 'no named instrument'}. Pool a survey of that instrument, or give "
                "its name as instrument."
            )
        name = names[0]
    rows = [row for row in rows if row.instrument == name]
    # Rows of no stated band come last.
    misses = np.nan_to_num(
        np.abs(np.log([row.energy / band_energy_kev(request.band) for row in rows])), nan=99
    )
    return sorted(
        (row for row, miss in zip(rows, misses, strict=True) if miss == misses.min()),
        key=lambda row: row.off_axis,
    )
