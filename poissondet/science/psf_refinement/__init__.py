"""Self-calibration: the PSF, fitted to the bright point sources that it has to describe."""
