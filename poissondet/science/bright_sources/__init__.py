"""Point sources so bright that the PSF no longer describes them: pile-up and spokes."""
