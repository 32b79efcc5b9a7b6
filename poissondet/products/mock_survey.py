"""A mock survey as the files that a real one would have."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from pydantic import ValidationError

from poissondet.columns.column import FLUX_UNIT
from poissondet.common.locations import is_url
from poissondet.common.records import Columns
from poissondet.errors import InputError
from poissondet.inputs.psf.psf_choice import parse_psf
from poissondet.inputs.tables.source_lists import read_sources
from poissondet.products.formats import xmm_pipeline
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import Gaussian, King, PsfShape
from poissondet.science.simulation.mock_sky import MockImage, MockSky, channels
from poissondet.settings.mock_settings import MockSettings
from poissondet.version import __version__

MARKER, MARKER_KEY = "mock.json", "poissondet_mock_survey"
OWN_FILE = re.compile(
    r"field\d+_cam\d_band\d+_(counts|exposure|background)\.fits"
    r"|manifest\.csv|truth(_fields)?\.fits"
)
UNITS = {
    "RA": "deg",
    "DEC": "deg",
    "FLUX": FLUX_UNIT,
    "RATE": "ct / s",
    "EXT": "arcsec",
    "X_IMA": "pix",
    "Y_IMA": "pix",
}


@dataclass(frozen=True)
class MockSurvey:
    folder: Path
    manifest: Path
    """What to run. A download has no manifest, so there it is the folder."""
    fields: tuple[str, ...]
    truth: Table
    """A row per source. RATE is summed over a field's images; FLUX is the mean over time."""
    truth_fields: Table
    """A row per source and field whose grid holds it, with that visit's FLUX and RATE."""


def write_mock_survey(
    folder: str | os.PathLike[str],
    *,
    sources: Any = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> MockSurvey:
    """Write images, manifest.csv, truth.fits and truth_fields.fits, replacing an earlier mock.

    `options` are those of `MockSettings`. `sources`, a file, table or dict of columns, replaces
    the random ones: RA, DEC, FLUX or RATE, and optionally EXT (arcsec) and VARIABILITY (dex).
    `progress` is told how many fields are written, and of how many.
    """
    if is_url(os.fspath(folder)):
        raise InputError(f"A mock survey cannot be written to {folder}. Name a local folder.")
    folder = Path(folder).expanduser()
    settings = _checked(options)
    psf = _psf(settings.psf)
    is_download = settings.layout == "xmm"
    grid = Grid.tangent(0, 0, settings.pixel_arcsec, (settings.size_px, settings.size_px))
    cameras = xmm_pipeline.epic_channels(settings, grid) if is_download else channels(settings)
    rate_per_flux = sum(channel.rate_per_flux for channel in cameras)
    sky = MockSky(settings, None if sources is None else _listed(sources, rate_per_flux))
    names = tuple(
        xmm_pipeline.observation_id(n) if is_download else _field_name(n, len(sky))
        for n in range(len(sky))
    )
    truth, truth_fields = _truth(sky, names, rate_per_flux)

    _claim(folder, settings)
    rows = []
    for field, name in enumerate(names):
        grid = sky.grid(field)
        for channel, image in zip(cameras, sky.images(field, psf, cameras), strict=True):
            if is_download:
                xmm_pipeline.write_pipeline_products(
                    folder / name, grid, channel, image, with_background=settings.background_maps
                )
            else:
                rows.append(_write_image(folder, name, grid, image, settings))
        if progress:
            progress(field + 1, len(names))
    truth.write(folder / "truth.fits")
    truth_fields.write(folder / "truth_fields.fits")
    if is_download:
        return MockSurvey(folder, folder, names, truth, truth_fields)
    Table(rows).write(folder / "manifest.csv")
    return MockSurvey(folder, folder / "manifest.csv", names, truth, truth_fields)


def _field_name(field: int, n_fields: int) -> str:
    return f"field{field + 1:0{max(3, len(str(n_fields)))}d}"


def _checked(options: dict[str, Any]) -> MockSettings:
    try:
        return MockSettings(**options)
    except ValidationError as error:
        first = error.errors()[0]
        subject = f"{first['loc'][0]} = {first['input']!r}" if first["loc"] else "these settings"
        reason = first["msg"].removeprefix("Value error, ")
        raise InputError(f"A mock survey cannot be made with {subject}: {reason}.") from None


def _psf(text: str) -> PsfShape:
    shape = parse_psf(text)
    if not isinstance(shape, King | Gaussian):
        raise InputError(
            f"A mock survey cannot have the psf {text!r}. "
            "Give king:CORE_ARCSEC,SLOPE or gauss:SIGMA_ARCSEC."
        )
    return shape


def _listed(sources: Any, rate_per_flux: float) -> Columns:
    given = read_sources(sources)
    if "RATE" in given:
        given["FLUX"] = given["RATE"] / rate_per_flux
    return {name: given[name] for name in ("RA", "DEC", "FLUX", "EXT", "VARIABILITY")}


def _truth(sky: MockSky, names: tuple[str, ...], rate_per_flux: float) -> tuple[Table, Table]:
    visits = [sky.sources_near(field) for field in range(len(sky))]
    seen = {
        key: np.concatenate([near[key][near["INSIDE"].astype(bool)] for near in visits])
        for key in ("ROW", "X", "Y", "FLUX")
    }
    count = sky.sources["RA"].size
    truth = Table({"TRUE_ID": np.arange(1, count + 1)} | sky.sources)
    truth.add_column(truth["FLUX"] * rate_per_flux, name="RATE", index=4)
    truth["N_FIELDS"] = np.bincount(seen["ROW"], minlength=count)
    truth_fields = Table(
        {
            "TRUE_ID": seen["ROW"] + 1,
            "FIELD": np.repeat(names, [int(near["INSIDE"].sum()) for near in visits]),
            "X_IMA": seen["X"] + 1,
            "Y_IMA": seen["Y"] + 1,
            "FLUX": seen["FLUX"],
            "RATE": seen["FLUX"] * rate_per_flux,
        }
    )
    for table in (truth, truth_fields):
        for name in table.colnames:
            table[name].unit = UNITS.get(name)
    return truth, truth_fields


def _claim(folder: Path, settings: MockSettings) -> None:
    """Mark the folder as a mock survey, and clear it of an earlier one's files alone."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        present = list(folder.iterdir())
        if present and not _is_mock(folder):
            raise InputError(
                f"{folder} holds files and is not a mock survey. Choose a new or empty folder."
            )
        for path in present:
            if OWN_FILE.fullmatch(path.name):
                path.unlink()
        for path in list(folder.glob(xmm_pipeline.OWN_FILES)):
            if xmm_pipeline.is_simulated(path):
                path.unlink()
        record = {MARKER_KEY: __version__, "settings": settings.model_dump(mode="json")}
        (folder / MARKER).write_text(json.dumps(record, indent=2) + "\n")
    except OSError as error:
        raise InputError(
            f"{folder} cannot be used as a folder ({error.strerror}). Choose another."
        ) from None


def _is_mock(folder: Path) -> bool:
    try:
        return MARKER_KEY in json.loads((folder / MARKER).read_text())
    except (OSError, ValueError, TypeError):
        return False


def _write_image(
    folder: Path, field: str, grid: Grid, image: MockImage, settings: MockSettings
) -> dict[str, Any]:
    """Write an image's files and return its row of the manifest."""
    info = image.info
    assert info.band_kev
    low_kev, high_kev = info.band_kev
    header = fits.Header.fromstring(grid.header)
    header["TELESCOP"] = ("MOCK", "simulated by poissondet")
    header["INSTRUME"] = info.instrument
    header["OBS_ID"] = field
    header["DATE-OBS"] = Time(info.mjd, format="mjd", scale="tai").isot
    header["MJD-OBS"] = info.mjd
    header["E_MIN"] = (low_kev, "[keV]")
    header["E_MAX"] = (high_kev, "[keV]")
    maps = {
        "counts": (image.counts.astype(np.int32), "count"),
        "exposure": (image.exposure, "s"),
    }
    if settings.background_maps:
        maps["background"] = (image.background, "count")
    row: dict[str, Any] = {"field": field}
    for role, (values, unit) in maps.items():
        row[role] = f"{field}_{info.label}_{role}.fits"
        header["BUNIT"] = unit
        fits.writeto(folder / row[role], values, header)
    return row | {
        "psf": settings.psf,
        "instrument": info.instrument,
        "e_min_kev": low_kev,
        "e_max_kev": high_kev,
        "ecf": info.ecf,
    }
