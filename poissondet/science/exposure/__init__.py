"""Where the detector saw the sky: an exposure from the counts, or a given one checked by them."""
