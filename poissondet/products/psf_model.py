"""The file that `poissondet psf` writes, and `--psf` reads."""

from collections.abc import Sequence

import numpy as np
from astropy.io import fits

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.products.formats.schema import ascii_text
from poissondet.science.psf.psf_rows import TABLE_NAME, PsfRow
from poissondet.store.provenance import Provenance

_UNITS = {"energy": "keV", "off_axis": "arcmin", "core": "arcsec", "half_radius": "arcsec"}
_SIGNATURE_BYTES = 100_000
"""The table's header lies within this many bytes of the file's start."""


def check_target(path: str) -> None:
    """Refuse to replace anything but an earlier model."""
    if files.is_file(path):
        with files.open_file(path) as file:
            if TABLE_NAME.encode() in file.read(_SIGNATURE_BYTES):
                return
    if files.exists(path):
        raise InputError(f"{path} is there already and is no PSF model. Give -o another file.")


def write_psf_model(path: str, rows: Sequence[PsfRow], provenance: Provenance) -> None:
    """A FITS table of `PsfRow`, and for the reader's eye each row's half-energy radius."""
    n_parts = max(len(row.fraction) for row in rows)
    columns = {
        name: list(values)
        for name, values in zip(PsfRow._fields, zip(*rows, strict=True), strict=True)
    }
    columns["half_radius"] = [row.shape().half_light_arcsec() for row in rows]
    names = [ascii_text(name) for name in columns.pop("instrument")]
    table = [fits.Column("INSTRUMENT", f"{max(*map(len, names), 1)}A", array=names)]
    for name, values in columns.items():
        is_vector = isinstance(values[0], tuple)
        array = [np.pad(each, (0, n_parts - len(each))) for each in values] if is_vector else values
        form = f"{n_parts}D" if is_vector else "D"
        table.append(fits.Column(name.upper(), form, _UNITS.get(name), array=np.array(array)))
    hdu = fits.BinTableHDU.from_columns(table, name=TABLE_NAME)
    hdu.header.extend((key, value) for key, value, _ in provenance.cards())
    with files.replacing(path) as temporary:
        fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(temporary, overwrite=True)
