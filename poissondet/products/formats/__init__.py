"""Writers of FITS and ECSV."""
