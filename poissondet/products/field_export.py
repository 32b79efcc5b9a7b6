"""What `poissondet export` writes: a field's maps as FITS images, and its detections as regions."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from astropy.io import fits

from poissondet.common import files
from poissondet.errors import InputError
from poissondet.products.formats import ds9_regions
from poissondet.products.formats.fits_writer import fits_unit
from poissondet.products.formats.schema import Rows, ascii_text
from poissondet.products.formats.tiled_fits import TiledImages
from poissondet.science.chain.fitted_maps import MAP_NAMES, TileMaps, visit_maps
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tile_runner import Workspace
from poissondet.store.provenance import Provenance
from poissondet.store.stage_records import Measured

REGIONS = "detections.reg"
FILE_NAMES = (*(f"{name}.fits" for name in MAP_NAMES), REGIONS)
CONTENTS = {
    "counts": "Counts that the fit used",
    "exposure": "Exposure, 0 where a pixel was not used",
    "background": "Counts expected without the sources",
    "model": "Background and fitted sources",
    "residual": "Counts less model",
    "cash": "Cash statistic U against the background",
}
_SIGNATURE = "Exported by poissondet."
_SIGNATURE_BYTES = 1 << 20
"""How far into a file its signature is sought. A region file first lists the run's settings."""
_SMALLEST_RING_PX = 2
"""A bright source's error circle lies within one pixel, where it would not be seen."""
_EXTNAME_WIDTH = 60
"""Leaves room on one card, since DS9 reads no continued EXTNAME."""


def image_names(labels: Sequence[str]) -> list[str]:
    """The images' labels, numbered from 1 where several are the same, as those of visits may be."""
    uses = Counter(labels)
    return [label if uses[label] == 1 else f"{label} #{n}" for n, label in enumerate(labels, 1)]


def check_targets(directory: str) -> None:
    """Refuse to replace what an export did not write, such as an input named counts.fits."""
    for path in (f"{directory}/{name}" for name in FILE_NAMES):
        if files.exists(path) and not _is_exported(path):
            raise InputError(
                f"{path} is there already and is no earlier export, so it was left alone. "
                "Give -o another folder."
            )


def _is_exported(path: str) -> bool:
    if not files.is_file(path):
        return False
    with files.open_file(path) as file:
        start = file.read(_SIGNATURE_BYTES)
    return (ds9_regions.SIGNATURE if path.endswith(".reg") else _SIGNATURE).encode() in start


def write_maps(
    directory: str, field: str, work: Workspace, measured: Measured, provenance: Provenance
) -> None:
    """Write a file for each map. None is replaced unless all are complete."""
    with ExitStack() as stack:
        paths = [stack.enter_context(files.replacing(f"{directory}/{n}.fits")) for n in MAP_NAMES]
        writers = {
            name: TiledImages(
                stack.enter_context(path.open("wb")),
                measured.grid.shape,
                _headers(name, field, measured, provenance),
            )
            for name, path in zip(MAP_NAMES, paths, strict=True)
        }
        visit_maps(work, partial(_write_tile, writers))


def write_regions(directory: str, detections: Rows, grid: Grid, provenance: Provenance) -> None:
    lines = ds9_regions.region_lines(detections, _SMALLEST_RING_PX * grid.pixel_arcsec())
    text = ds9_regions.region_header(provenance) + "".join(lines)
    files.write_bytes(f"{directory}/{REGIONS}", text.encode("ascii"))


def _write_tile(writers: dict[str, TiledImages], tile: TileMaps) -> None:
    for name, writer in writers.items():
        for hdu, values in enumerate([tile.of_field(name), *tile.of_images(name)]):
            writer.write(hdu, tile.box, values)


def _headers(
    name: str, field: str, measured: Measured, provenance: Provenance
) -> Iterator[fits.Header]:
    """That of the sum, and then that of each image."""
    shared = fits.Header.fromstring(measured.grid.header)
    shared["FIELD"] = ascii_text(field)
    shared["CONTENT"] = CONTENTS[name]
    if unit := {"exposure": measured.exposure_unit, "cash": ""}.get(name, "count"):
        shared["BUNIT"] = fits_unit(unit)

    first = fits.Header([("EXTNAME", "SUM", "All images together; each follows"), *shared.cards])
    first["COMMENT"] = _SIGNATURE
    first.extend((keyword, value) for keyword, value, _ in provenance.cards())
    yield first

    names = image_names([image.label for image in measured.images])
    for number, (image, text) in enumerate(zip(measured.images, names, strict=True), 1):
        header = fits.Header([("EXTNAME", ascii_text(text)[-_EXTNAME_WIDTH:]), ("EXTVER", number)])
        header.extend(shared.cards)
        header["IMAGE"] = ascii_text(image.label)
        if image.instrument:
            header["INSTRUME"] = ascii_text(image.instrument)
        if image.band_kev:
            header["E_MIN"] = image.band_kev[0], "[keV] Lower end of the band"
            header["E_MAX"] = image.band_kev[1], "[keV] Upper end of the band"
        if image.mjd is not None:
            header["MJD-BEG"] = image.mjd, "[d] Start of the observation"
        yield header
