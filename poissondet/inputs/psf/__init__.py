"""Each image's PSF, from a name, a formula or a file."""
