"""The columns of injection.ecsv."""

from poissondet.columns.column import Column

INJECTION = (
    Column("RATIO", "f8", "", "True rate over the local limit; 0 for the blank copies"),
    Column("N_COPIES", "i4", "", "Number of copies of fields that went through the pipeline"),
    Column("N_INJECTED", "i8", "", "Number of simulated sources"),
    Column("N_FOUND", "i8", "", "Number of them found; in blank copies, of false detections"),
    Column("N_FOUND_ERR", "f4", "", "1-sigma error of N_FOUND: binomial, or Poisson if blank"),
    Column("N_PREDICTED", "f4", "", "N_FOUND as the detection curves, or N_FALSE, predict it"),
    Column("N_EXTENDED", "i8", "", "Of N_FOUND, in blank copies or with --ext, the extended ones"),
    Column("N_EXTENDED_PREDICTED", "f4", "", "With --ext, N_EXTENDED as predicted"),
    Column("COMPLETENESS", "f4", "", "N_FOUND over N_INJECTED"),
    Column("COMPLETENESS_ERR", "f4", "", "1-sigma error of COMPLETENESS"),
    Column("COMPLETENESS_PREDICTED", "f4", "", "N_PREDICTED over N_INJECTED"),
    Column("FLUX_BIAS", "f4", "", "Median of measured over true RATE of those found, less 1"),
    Column("FLUX_BIAS_ERR", "f4", "", "1-sigma error of FLUX_BIAS"),
)
