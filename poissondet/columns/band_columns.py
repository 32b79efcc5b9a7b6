"""The columns that each of the `sample_bands` adds."""

from poissondet.columns.column import FLUX_UNIT, RATE_UNIT, Column

MEASURED = ("DET_ML", "RATE", "RATE_ERR", "FLUX", "FLUX_ERR")
ENDINGS = ("ERR", "UPPER")
"""The band's name goes before these."""

_SOURCES = (
    Column("IN", "?", "", "It passes the threshold in this band, and so is in the band's sample"),
    Column("DET_ML", "f8", "", "Detection likelihood in this band alone; 0 for a negative rate"),
    Column("RATE", "f8", RATE_UNIT, "Rate in this band; may be negative outside its sample"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of that rate"),
    Column("FLUX", "f8", FLUX_UNIT, "Flux in this band"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of that flux"),
)
_LIMITS = (
    Column("LIMIT_RATE", "f8", RATE_UNIT, "Detection limit in this band"),
    Column("LIMIT_FLUX", "f8", FLUX_UNIT, "The same in flux"),
    Column("RATE", "f8", RATE_UNIT, "Rate in this band of a point source fitted there"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of that rate"),
    Column("RATE_UPPER", "f8", RATE_UNIT, "Bayesian upper limit on that rate"),
    Column("FLUX", "f8", FLUX_UNIT, "Flux of that source in this band"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of that flux"),
    Column("FLUX_UPPER", "f8", FLUX_UNIT, "Bayesian upper limit on that flux"),
    Column("DET_ML", "f4", "", "Likelihood in this band, at this fixed position"),
)
_FIELDS = (
    Column("N_FALSE", "f8", "", "Expected number of false detections in this band's sample"),
)


def name_in(column: str, band: str) -> str:
    """FLUX and FLUX_ERR become FLUX_SOFT and FLUX_SOFT_ERR."""
    stem, _, ending = column.rpartition("_")
    return f"{stem}_{band.upper()}_{ending}" if ending in ENDINGS else f"{column}_{band.upper()}"


def of_sources(*bands: str) -> list[Column]:
    """For the catalogue and the detections."""
    return _named(_SOURCES, bands)


def of_limits(*bands: str) -> list[Column]:
    return _named(_LIMITS, bands)


def of_fields(*bands: str) -> list[Column]:
    return _named(_FIELDS, bands)


def _named(columns: tuple[Column, ...], bands: tuple[str, ...]) -> list[Column]:
    return [
        column._replace(name=name_in(column.name, band)) for band in bands for column in columns
    ]
