"""The columns that the fit of one field gives."""

from poissondet.columns.column import EXPOSURE_UNIT, FLUX_UNIT, RATE_UNIT, Column

DETECTIONS = (
    Column("RA", "f8", "deg", "ICRS right ascension"),
    Column("DEC", "f8", "deg", "ICRS declination"),
    Column("RADEC_ERR", "f4", "arcsec", "The two axes' 1-sigma position errors in quadrature"),
    Column("X_IMA", "f8", "pix", "Column on the field's grid, from 1"),
    Column("Y_IMA", "f8", "pix", "Row on the field's grid, from 1"),
    Column("X_IMA_ERR", "f4", "pix", "1-sigma error of X_IMA"),
    Column("Y_IMA_ERR", "f4", "pix", "1-sigma error of Y_IMA"),
    Column("DET_ML", "f8", "", "Detection likelihood, -ln Q(nu/2, U/2)"),
    Column("CASH", "f8", "", "The Cash statistic U"),
    Column("NU", "i2", "", "Number of fitted parameters, nu"),
    Column("SCTS", "f4", "ct", "Source counts in the whole PSF, summed over images"),
    Column("SCTS_ERR", "f4", "ct", "1-sigma error of SCTS"),
    Column("RATE", "f8", RATE_UNIT, "Rate in the whole PSF, summed over cameras and bands"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of RATE, the mean of the next two"),
    Column("RATE_ERR_LO", "f8", RATE_UNIT, "Fall in RATE at which U drops by 1"),
    Column("RATE_ERR_HI", "f8", RATE_UNIT, "Rise in RATE at which U drops by 1"),
    Column("FLUX", "f8", FLUX_UNIT, "Flux, averaged over cameras and summed over bands"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of FLUX"),
    Column("ASSUMED_RATE", "f4", RATE_UNIT, "RATE fitted with the assumed spectrum, as limits are"),
    Column("ASSUMED_RATE_ERR", "f4", RATE_UNIT, "1-sigma error of ASSUMED_RATE, at fixed position"),
    Column("ASSUMED_FLUX", "f4", FLUX_UNIT, "FLUX of that fit"),
    Column("EXT", "f4", "arcsec", "Core radius of the beta model; 0 for a point source"),
    Column("EXT_ERR", "f4", "arcsec", "1-sigma error of EXT"),
    Column("EXT_ML", "f4", "", "Likelihood of extent, beyond what PSF error could explain"),
    Column("BKG", "f4", "ct / pix", "Background and other sources' light, summed over images"),
    Column("PSF_COVERAGE", "f4", "", "Share of the PSF in the patch that falls on usable pixels"),
    Column("NEAREST", "f4", "arcsec", "Distance to the field's nearest other detection"),
    Column("FIT_SIGMA", "f4", "", "Goodness of fit: excess of residuals, in standard deviations"),
    Column("FLAGS", "i2", "", "Sum of warning bits; 0 is clean"),
    Column(
        "QUALITY",
        "i2",
        "",
        "0 good; 1 real, but its measurements may be affected; 2 possibly spurious; 3 in a "
        "troubled region. The maps, area and counts describe 0 and 1",
    ),
    Column("P_REAL", "f4", "", "Probability that it is a source and not noise"),
)

STACK_DETECTIONS = (
    Column("N_VISITS", "i2", "", "Number of visits that cover the source"),
    Column("STACK_ML", "f4", "", "DET_ML of the joint fit, also where only a visit passed"),
    Column("VISIT_ML", "f4", "", "Highest DET_ML in a single visit"),
    Column("VAR_PROB", "f8", "", "Chance that a constant source would vary this much"),
    Column("VARIABLE", "?", "", "VAR_PROB is under 0.01"),
)


def hardness_columns(number: int) -> tuple[Column, Column]:
    """The hardness ratio of a field's band `number` (from 1, by energy) and the next."""
    name = f"HR{number}"
    return (
        Column(name, "f4", "", f"(hard - soft) / (hard + soft), bands {number} and {number + 1}"),
        Column(f"{name}_ERR", "f4", "", f"1-sigma error of {name}"),
    )


def detection_columns(n_hardness_ratios: int) -> tuple[Column, ...]:
    ratios = (hardness_columns(number + 1) for number in range(n_hardness_ratios))
    return DETECTIONS + tuple(column for pair in ratios for column in pair)


PHOTOMETRY = (
    Column("SCTS", "f4", "ct", "Source counts in the whole PSF; may be negative"),
    Column("SCTS_ERR", "f4", "ct", "1-sigma error of SCTS"),
    Column("RATE", "f8", RATE_UNIT, "Rate in the whole PSF; may be negative"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of RATE"),
    Column("FLUX", "f8", FLUX_UNIT, "RATE over the image's ECF"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of FLUX"),
    Column("BKG", "f4", "ct / pix", "Background and other sources' light"),
    Column("EXPOSURE", "f4", EXPOSURE_UNIT, "Exposure of the usable pixels, weighted by the PSF"),
    Column("PSF_COVERAGE", "f4", "", "Share of the PSF in the patch that falls on usable pixels"),
    Column("DET_ML", "f4", "", "Likelihood in this image alone; 0 for a negative rate"),
)

LIGHT_CURVES = (
    Column("MJD", "f8", "d", "Start of the visit"),
    Column("RATE", "f8", RATE_UNIT, "Rate in this visit, summed over cameras and bands"),
    Column("RATE_ERR", "f8", RATE_UNIT, "1-sigma error of RATE"),
    Column("RATE_UPPER", "f8", RATE_UNIT, "Bayesian 90% upper limit on RATE"),
    Column("FLUX", "f8", FLUX_UNIT, "Flux in this visit"),
    Column("FLUX_ERR", "f8", FLUX_UNIT, "1-sigma error of FLUX"),
    Column("FLUX_UPPER", "f8", FLUX_UNIT, "Bayesian 90% upper limit on FLUX"),
    Column("DET_ML", "f4", "", "Likelihood in this visit alone"),
)
