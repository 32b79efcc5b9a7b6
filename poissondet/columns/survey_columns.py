"""The columns of the survey's tables."""

from poissondet.columns import field_columns
from poissondet.columns.column import FLUX_UNIT, RATE_UNIT, Column

LIMIT_UNIT = "{limit}"
"""Stands for the unit of the survey's map: that of flux, or of rate without ECFs."""


def _pick(columns: tuple[Column, ...], *names: str) -> tuple[Column, ...]:
    by_name = {column.name: column for column in columns}
    return tuple(by_name[name] for name in names)


DET_ID = Column("DET_ID", "i8", "", "Number of the detection, by field name and falling DET_ML")
SRC_ID = Column("SRC_ID", "i8", "", "Number of the source, in HEALPix order on the sky")
FIELD = Column("FIELD", "str", "", "Name of the field")
VISIT = Column("VISIT", "str", "", "Name of the observation within a stack")
BAND = (
    Column("E_MIN", "f4", "keV", "Lower end of the energies that RATE and FLUX cover"),
    Column("E_MAX", "f4", "keV", "Upper end of those energies"),
)
ROW_RATE_UNIT = Column("RATE_UNIT", "str", "", "Unit of this row's rates")
ROW_EXPOSURE_UNIT = Column("EXPOSURE_UNIT", "str", "", "Unit of this row's exposure")

DETECTIONS = (DET_ID, SRC_ID, FIELD, *field_columns.DETECTIONS, *BAND)

PHOTOMETRY = (
    DET_ID,
    SRC_ID,
    FIELD,
    Column("IMAGE", "str", "", "Label of the image"),
    Column("INSTRUMENT", "str", "", "Instrument of the image"),
    *BAND,
    Column("ECF", "f8", "", "RATE over FLUX: counts cm2 / erg for an exposure in seconds"),
    *field_columns.PHOTOMETRY,
)

LIGHT_CURVES = (DET_ID, SRC_ID, FIELD, VISIT, *field_columns.LIGHT_CURVES)

CATALOG = (
    SRC_ID,
    Column("NAME", "str", "", "Acronym and position; namesakes get a final letter"),
    Column("RA", "f8", "deg", "ICRS right ascension, the weighted mean of the detections"),
    Column("DEC", "f8", "deg", "ICRS declination, the weighted mean of the detections"),
    Column("RADEC_ERR", "f4", "arcsec", "Both axes' errors in quadrature, the systematic included"),
    Column("DET_ML", "f8", "", "Likelihood of the best detection: the highest, trusted ones first"),
    Column("N_DET", "i4", "", "Number of detections, each from another field"),
    Column("DET_ID", "i8", "", "The best detection"),
    Column("FIELD", "str", "", "The best detection's field"),
    Column("SCTS", "f4", "ct", "Source counts, summed over the detections"),
    Column("RATE", "f8", RATE_UNIT, "Weighted mean of rates with the best one's cameras and bands"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of RATE"),
    Column("FLUX", "f8", FLUX_UNIT, "Weighted mean of fluxes in the best detection's bands"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of FLUX"),
    *BAND,
    *_pick(field_columns.DETECTIONS, "EXT", "EXT_ERR", "EXT_ML"),
    *_pick(field_columns.STACK_DETECTIONS, "VAR_PROB", "VARIABLE"),
    Column("FLAGS", "i2", "", "Warning bits of the best detection; 0 is clean"),
    Column("FLAGS_ANY", "i2", "", "Warning bits that any of its detections has"),
    *_pick(field_columns.DETECTIONS, "QUALITY"),
    Column("P_REAL", "f4", "", "Probability that at least one of its detections is not noise"),
)

STACK_CATALOG = _pick(field_columns.STACK_DETECTIONS, "N_VISITS")

_OFFSETS = (
    Column("OFFSET_EAST", "f8", "arcsec", "Shift east that was added to its positions"),
    Column("OFFSET_NORTH", "f8", "arcsec", "Shift north that was added to its positions"),
    Column("N_OFFSET_SOURCES", "i8", "", "Number of sources that measure the shift"),
    Column("ROLL", "f8", "deg", "Turn about its middle, from north through east, that was added"),
)

FIELDS = (
    FIELD,
    Column("STATUS", "str", "", "done or failed"),
    Column("MESSAGE", "str", "", "Why it failed"),
    Column("N_DET", "i8", "", "Number of detections"),
    Column("N_TRUSTED", "i8", "", "Number of detections with QUALITY 0 or 1"),
    Column("N_FALSE", "f8", "", "Expected number of false detections among those"),
    Column("N_FALSE_ERR", "f8", "", "1-sigma error of that expectation"),
    Column("MIN_LIKELIHOOD", "f8", "", "The DET_ML threshold of its detections and limits"),
    Column("RA", "f8", "deg", "ICRS right ascension of the middle of its footprint"),
    Column("DEC", "f8", "deg", "ICRS declination of the middle of its footprint"),
    Column("RADIUS", "f8", "deg", "Radius of a circle that holds its footprint"),
    Column("AREA", "f8", "deg2", "Area of its footprint, less the troubled regions"),
    Column("TROUBLED_SHARE", "f8", "", "Share of its footprint that could not be modelled"),
    Column("STRUCTURE", "str", "", "What its background holds beside a smooth level"),
    Column("LIMIT_RATE", "f8", RATE_UNIT, "Median of its limit in RATE"),
    Column("LIMIT_FLUX", "f8", FLUX_UNIT, "Median of its limit in FLUX"),
    ROW_RATE_UNIT,
    Column("N_IMAGES", "i8", "", "Number of images"),
    Column("N_VISITS", "i8", "", "Number of observations; above 1 only for a stack"),
    Column("INSTRUMENTS", "str", "", "Its instruments"),
    Column("BANDS", "str", "", "Its bands in keV, in the order that hardness ratios follow"),
    Column("SAME_PHOTONS", "str", "", "The fields that repeat some of its photons"),
    Column(
        "ASTROMETRY", "str", "", "Tied to the reference or to overlaps; or agrees, or unmatched"
    ),
    *_OFFSETS,
    Column("OFFSET_ERR", "f8", "arcsec", "1-sigma error of each shift"),
    Column("ROLL_ERR", "f8", "deg", "1-sigma error of ROLL"),
    Column("SYSTEMATIC", "f8", "arcsec", "Error of its astrometry that the catalogue allows for"),
    Column(
        "PSF_FIT", "str", "", "refined, agrees, disagrees or too few sources; empty for a stack"
    ),
    Column("PSF_SOURCES", "i8", "", "Number of bright point sources that measured the PSF"),
    Column("PSF_WIDTH", "f8", "", "Their half-energy radius on the axis, over the given PSF's"),
    Column("PSF_WIDTH_ERR", "f8", "", "1-sigma error of PSF_WIDTH"),
    Column("PSF_EDGE_WIDTH", "f8", "", "The same ratio at the edge of the field"),
    Column("PSF_EDGE_WIDTH_ERR", "f8", "", "1-sigma error of PSF_EDGE_WIDTH"),
    Column(
        "PSF_STRETCH", "f8", "", "Their tangential axis ratio at the edge, over the given PSF's"
    ),
    Column("PSF_STRETCH_ERR", "f8", "", "1-sigma error of PSF_STRETCH"),
    Column("PSF_WINGS", "f8", "", "Their 1 / (King slope - 1), less the given PSF's"),
    Column("PSF_WINGS_ERR", "f8", "", "1-sigma error of PSF_WINGS"),
    Column("PSF_TOLERANCE", "f8", "", "The error in the PSF's width that its extents allow for"),
    Column("IN_MAP", "?", "", "It is part of the survey's map, sky area and number counts"),
    Column("WARNINGS", "str", "", "What to know before trusting it, parted by ' | '"),
)

VISITS = (
    FIELD,
    VISIT,
    *_pick(field_columns.LIGHT_CURVES, "MJD"),
    *_OFFSETS,
)

SKY_MAP = (
    Column("PIXEL", "i8", "", "NESTED HEALPix index, in ICRS"),
    Column("LIMIT", "f4", LIMIT_UNIT, "The deepest limit of the fields there"),
    Column("N_FIELDS", "i4", "", "Number of fields there"),
)

COVERED_SHARE = Column("COVERED_SHARE", "f4", "", "Share of the pixel that the fields cover")

AREA_EFFECTIVE = Column(
    "AREA_EFFECTIVE", "f8", "deg2", "Area weighted by the chance of detecting a source at LIMIT"
)

SKY_AREA = (
    Column("LIMIT", "f8", LIMIT_UNIT, "Flux, or rate without ECFs"),
    Column("AREA", "f8", "deg2", "Area that is at least this deep"),
    AREA_EFFECTIVE,
)

EXTENDED_AREA = (
    Column("EXT", "f8", "arcsec", "True core radius of a beta model"),
    Column("LIMIT", "f8", LIMIT_UNIT, "Its true flux, or rate without ECFs, out to any radius"),
    Column("AREA_DETECTED", "f8", "deg2", "Area weighted by the chance of detecting it"),
    Column("AREA_EXTENDED", "f8", "deg2", "Area weighted by the chance of listing it as extended"),
)

NUMBER_COUNTS = (
    *_pick(SKY_AREA, "LIMIT"),
    Column("N", "f8", "deg-2", "Density of point sources whose true value is above LIMIT"),
    Column("N_ERR", "f8", "deg-2", "1-sigma error of N, confusion included; rows are correlated"),
    Column("DN_DLOGS", "f8", "deg-2", "Density per dex, from LIMIT to the next row's"),
    Column("DN_DLOGS_ERR", "f8", "deg-2", "1-sigma error of DN_DLOGS; at least that of one source"),
    Column("N_SOURCES", "f8", "", "Expected number of the catalogue's sources above LIMIT"),
    AREA_EFFECTIVE,
)

LIMITS = (
    Column("ROW", "i8", "", "Number of the position in the list, from 1"),
    Column("NAME", "str", "", "Name of the position, or its number"),
    *_pick(field_columns.DETECTIONS, "RA", "DEC"),
    Column("COVERED", "?", "", "False outside the fields and in troubled regions; values are null"),
    FIELD,
    Column("LIMIT_RATE", "f8", RATE_UNIT, "Detection limit there, from the sensitivity map"),
    Column("LIMIT_FLUX", "f8", FLUX_UNIT, "The same in flux"),
    Column("RATE", "f8", RATE_UNIT, "Rate of a point source fitted there; may be negative"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of RATE"),
    Column("RATE_UPPER", "f8", RATE_UNIT, "Bayesian upper limit on RATE, given the counts"),
    Column("FLUX", "f8", FLUX_UNIT, "Flux of that source"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of FLUX"),
    Column("FLUX_UPPER", "f8", FLUX_UNIT, "Bayesian upper limit on FLUX, given the counts"),
    Column("DET_ML", "f4", "", "Likelihood of a source at this fixed position"),
    *_pick(field_columns.DETECTIONS, "PSF_COVERAGE"),
    *BAND,
)
