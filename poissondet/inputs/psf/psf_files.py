"""PSF files. Each kind is known by its contents, whatever it is called."""

from poissondet.common.locations import split_extension
from poissondet.inputs.formats import hdu_roles
from poissondet.inputs.formats.fits_reader import FitsFile, FitsFiles, Hdu
from poissondet.inputs.formats.fits_tables import table_with
from poissondet.inputs.psf import radius_maps
from poissondet.inputs.psf.calibration_tables import READERS
from poissondet.inputs.psf.psf_grids import placed_images, psf_grid
from poissondet.inputs.psf.psf_images import psf_image
from poissondet.inputs.psf.psf_request import PsfRequest
from poissondet.science.psf.psf_models import PsfMap


def psf_from_file(files: FitsFiles, location: str, request: PsfRequest) -> PsfMap:
    """The PSF across one counts image, from a calibration table, a map of radii, or images."""
    file, named = files.file(split_extension(location)[0]), files.named(location)
    if (table := _calibration_table(file)) and not (named and named.is_image):
        return READERS[table.name](table, request)
    if placed := placed_images(file, named, request.grid):
        return psf_grid(placed, request)
    hdu = hdu_roles.find_hdu(files, location, "psf")
    if fractions := table_with(file, "EEF") if hdu.n_planes > 1 else None:
        return radius_maps.esass_map(hdu, fractions, request)
    if radius_maps.is_radius_map(hdu):
        return radius_maps.radius_map(hdu, request)
    shape = psf_image(hdu, request.plane_of(hdu), request.grid, request.warnings)
    return PsfMap.uniform(shape, request.grid.shape)


def is_psf_table(file: FitsFile) -> bool:
    return _calibration_table(file) is not None


def _calibration_table(file: FitsFile) -> Hdu | None:
    tables = (hdu for hdu in file.hdus() if hdu.is_table and hdu.name in READERS)
    # Other gamma-ray formats call their table PSF too.
    return next((hdu for hdu in tables if hdu.name != "PSF" or "PSF" in hdu.column_names), None)
