"""The largest inputs that are accepted. Each is checked before the data are read."""

MAX_SIDE_PX = 65_536
MAX_PIXELS = 1_000_000_000
MAX_IMAGES_PER_FIELD = 256
MAX_FITS_BYTES = 32 * 10**9
"""Of one file, once decompressed."""
MAX_HEADER_BYTES = 10 * 10**6
MAX_EVENTS = 100_000_000
MAX_PSF_PIXELS = 4096**2
MAX_PSF_IMAGES = 441
MAX_PSF_GRID_PIXELS = 64_000_000
"""Of all the images in a grid of PSFs. They travel with each of a field's tasks."""
MAX_TABLE_BYTES = 500 * 10**6
"""Of a calibration table, such as a response matrix."""
MAX_TEXT_BYTES = 256 * 10**6
"""Of a manifest, position list, recipe or region file, once decompressed."""
