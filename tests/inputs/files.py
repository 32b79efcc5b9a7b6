"""Small FITS files for the tests, written by astropy, and a way to read a whole field."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
from astropy.io import fits

from poissondet.inputs.loading.load_field import open_field
from poissondet.inputs.planning.plan import make_plan
from poissondet.settings import Settings

SHAPE = (40, 50)
COUNTS = np.random.default_rng(1).poisson(2.0, SHAPE).astype(np.int32)
EXPOSURE = np.full(SHAPE, 1000, np.float32)


def header(shape=SHAPE, **cards):
    """A tangent grid of 4 arcsec pixels. A card given as None is left out."""
    values = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
    values |= {"CRPIX1": (shape[-1] + 1) / 2, "CRPIX2": (shape[-2] + 1) / 2}
    values |= {"CDELT1": -4 / 3600, "CDELT2": 4 / 3600} | cards
    return fits.Header([(key, value) for key, value in values.items() if value is not None])


def image(path, data=COUNTS, **cards):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.PrimaryHDU(data, header(data.shape, **cards)).writeto(path, overwrite=True)
    return str(path)


def exposure(path, data=EXPOSURE, **cards):
    return image(path, data, **{"BUNIT": "s"} | cards)


def events(path, x, y, channels, *, pixel_arcsec=4.0, names=("X", "Y", "PI"), unit=None, **cards):
    """X and Y count from 1, with the reference point where `header` has it."""
    columns = [fits.Column("TIME", "D", array=np.arange(len(x))), fits.Column("STATUS", "16X")]
    for name, values, kind, value, pixel, sign in (
        (names[0], x, "RA---TAN", 150.0, 25.5, -1),
        (names[1], y, "DEC--TAN", 2.0, 20.5, 1),
    ):
        columns.append(
            fits.Column(
                name,
                "E",
                array=values,
                coord_type=kind,
                coord_ref_value=value,
                coord_ref_point=pixel,
                coord_inc=sign * pixel_arcsec / 3600,
            )
        )
    columns.append(fits.Column(names[2], "J", unit=unit, array=channels))
    table = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    table.header.update(cards)
    path.parent.mkdir(parents=True, exist_ok=True)
    table.writeto(path)
    return str(path)


def read(*inputs, height=16, **settings):
    """The only field of some inputs, with its arrays as (image, y, x)."""
    chosen = Settings(**{"psf": "gauss:5"} | settings)
    (spec,) = make_plan([str(each) for each in inputs], chosen).fields
    with open_field(spec, chosen) as field:
        strips = [list(each.strips(height)) for each in field.images]
        counts, exposures, backgrounds = (
            [None if own[0][n] is None else np.vstack([s[n] for s in own]) for own in strips]
            for n in range(3)
        )
        return SimpleNamespace(
            counts=np.array(counts),
            exposure=np.array(exposures),
            background=backgrounds,
            grid=field.grid,
            unit=field.exposure_unit,
            warnings=" ".join(field.warnings),
            infos=[each.info for each in field.images],
            psfs=[each.psf for each in field.images],
        )


def pairs(*inputs, **settings):
    """For each field, the names of each image's files."""
    plan = make_plan([str(each) for each in inputs], Settings(**settings))
    return {
        field.name: [" ".join(Path(path).name for path in each.files()) for each in field.images]
        for field in plan.fields
    }


def touch(folder, *names):
    """Empty files: the missions' names must be enough to plan."""
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
