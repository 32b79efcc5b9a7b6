"""Field stores made up directly, with no image fitted, for tests and benchmarks of the merge."""

import numpy as np
from scipy.special import ndtr

from poissondet.columns import field_columns
from poissondet.common.records import DetectionCurve, ImageInfo
from poissondet.pipeline.survey_merge import build_survey
from poissondet.science.geometry.grid import Grid
from poissondet.science.statistics import flux_likelihood
from poissondet.science.statistics.flux_nodes import MULTIPLES
from poissondet.settings import Settings
from poissondet.stages.field.publish import publish
from poissondet.store.field_outcome import FieldOutcome
from poissondet.store.field_store import FieldStore
from poissondet.store.provenance import Provenance
from poissondet.store.stage_records import Measured
from tests.store.arrays import write_in_files

ECF = 1e11
SOFT = ImageInfo(label="soft", instrument="cam", band_kev=(0.5, 2.0), ecf=ECF)
RATIOS = np.linspace(0, 4, 81)
CURVE = DetectionCurve(ratios=RATIOS.tolist(), probabilities=ndtr(3.5 * (RATIOS - 1.04)).tolist())
CELL_DEG2 = 1e-3


def evidence_of(snr):
    """Exact if each cell of the sky measures a normal vector about a source's signal-to-noise
    ratio in three dimensions, whose direction stands for the position."""
    along = np.maximum(snr**2 * MULTIPLES[:, None], 1e-9)
    logs = along * (1 - MULTIPLES[:, None] / 2) + np.log(-np.expm1(-2 * along) / (2 * along))
    return dict(zip(flux_likelihood.COLUMNS, [*logs, np.full(snr.size, CELL_DEG2)], strict=True))


def fabricate_field(
    output,
    name,
    grid,
    detections=None,
    *,
    limit=1e-3,
    images=(SOFT,),
    tables=None,
    settings=None,
    **record,
):
    """Store and publish a field. `detections` needs RA and DEC; `limit` is a rate or a map."""
    store = FieldStore(str(output), name)
    has_flux = all(image.ecf for image in images)
    given = {key: np.asarray(v, float) for key, v in (detections or {"RA": [], "DEC": []}).items()}
    size = given["RA"].size
    defaults = {"RADEC_ERR": 1, "DET_ML": 50, "CASH": 105, "NU": 3, "SCTS": 100, "EXT": 0}
    defaults |= {"RATE": 1e-2, "RATE_ERR": 1e-3, "FLAGS": 0, "QUALITY": 0, "P_REAL": 1}
    table = {
        c.name: np.full(size, defaults.get(c.name, np.nan), float) for c in field_columns.DETECTIONS
    }
    table |= {key: np.broadcast_to(values, size) for key, values in given.items()}
    table["X_IMA"], table["Y_IMA"] = np.add(grid.to_pixel(table["RA"], table["DEC"]), 1)
    table["RATE_ERR_LO"] = table["RATE_ERR_HI"] = table["RATE_ERR"]
    if has_flux:
        table["FLUX"], table["FLUX_ERR"] = table["RATE"] / ECF, table["RATE_ERR"] / ECF
    for column in ("RATE", "RATE_ERR", "FLUX"):
        table[f"ASSUMED_{column}"] = table[column]
    store.write_table("detections", table | evidence_of(table["RATE"] / table["RATE_ERR"]))

    detection, image = np.divmod(np.arange(size * len(images)), len(images))
    photometry = {c.name: np.ones(detection.size) for c in field_columns.PHOTOMETRY}
    photometry |= {"RATE": table["RATE"][detection] / len(images)}
    store.write_table("photometry", photometry | {"DETECTION": detection, "IMAGE": image})
    for table_name, columns in (tables or {}).items():
        store.write_table(table_name, columns)

    limits = np.broadcast_to(np.asarray(limit, np.float32), grid.shape)
    maps = {"sensitivity": limits, "picture": np.isfinite(limits).astype(np.float32)}
    maps["model_picture"] = maps["picture"]
    maps |= {"flux_limit": limits / np.float32(ECF)} if has_flux else {}
    file_shape = tuple(min(side, 1024) for side in grid.shape)
    for array, values in maps.items():
        write_in_files(store, array, np.full(grid.shape, values, np.float32), file_shape)

    values = {"exposure_unit": "s", "rate_unit": "ct / s", "min_likelihood": 6.0, "n_false": 0.0}
    values |= {"detection_curve": CURVE, "net_curve": CURVE, "flux_band_kev": images[0].band_kev}
    measured = Measured(
        grid=grid,
        images=images,
        has_flux=has_flux,
        n_detections=size,
        n_false_error=0.0,
        selection_cards=(("MIN_ML", 6.0, "The threshold"),),
        **values | record,
    )
    store.write_record(measured)
    publish(store, settings or Settings())
    return FieldOutcome(name=name, status="done")


def observe(rng, grid, ra, dec, error_arcsec=1.0):
    """The sources that fall on a grid, with scattered positions. NEAREST is the index of each."""
    x, y = grid.to_pixel(ra, dec)
    rows, columns = grid.shape
    seen = np.flatnonzero((x > 0) & (x < columns - 1) & (y > 0) & (y < rows - 1))
    sigma_px = error_arcsec / np.sqrt(2) / grid.pixel_arcsec()
    ra, dec = grid.to_sky(*rng.normal([x[seen], y[seen]], sigma_px))
    return {"RA": ra, "DEC": dec, "RADEC_ERR": error_arcsec, "NEAREST": seen}


def merge(client, output, outcomes, **settings):
    settings = Settings(**settings)
    return build_survey(client, str(output), outcomes, settings, Provenance.of(settings, "abc123"))


def whole_sky_grid(projection, side_deg=1.0):
    shape = (round(180 / side_deg), round(360 / side_deg))
    wcs = Grid.tangent(0, 0, 3600 * side_deg, shape).wcs()
    wcs.wcs.ctype, wcs.wcs.radesys = [f"GLON-{projection}", f"GLAT-{projection}"], ""
    return Grid.from_wcs(wcs, shape)
