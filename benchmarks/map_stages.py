"""With each map stage: the time of a whole search, and the share of faint sources it finds."""

import time

import numpy as np
from scipy.spatial import KDTree

from poissondet import sensitivity_map
from poissondet.api.detect import detect
from poissondet.science.comparison.studies import PIXEL_ARCSEC, PSF, stamp
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import PsfMap
from poissondet.science.simulation.photons import SimulatedSources, source_counts

METHODS = ("cash", "linear", "box", "boxcash", "eboxdetect")
SHAPE = (750, 750)
SPACING_PX = 30


def sources_at_the_limit(background, rng):
    """One image with a lattice of sources, and their positions."""
    lattice = np.indices(np.floor_divide(SHAPE, SPACING_PX)).reshape(2, -1)
    x, y = (lattice + 0.5) * SPACING_PX + rng.uniform(-0.5, 0.5, lattice.shape)
    limit = sensitivity_map(np.full((21, 21), background), stamp())[10, 10]
    grid, psf = Grid.tangent(0, 0, PIXEL_ARCSEC, SHAPE), PsfMap.uniform(PSF, SHAPE)
    counts = source_counts(rng, np.ones(SHAPE), psf, grid, SimulatedSources(x, y, limit))
    return counts + rng.poisson(background, SHAPE), np.column_stack([x, y])


def main():
    print("background  method      CPU s   found, over Cash")
    for background in (0.01, 1.0):
        counts, truth = sources_at_the_limit(background, np.random.default_rng(0))
        found = {}
        for method in METHODS:
            detect(counts[:64, :64], background, stamp(), method=method)  # loads the kernels
            start = time.process_time()
            table = detect(counts, background, stamp(), method=method, extended=False)
            seconds = time.process_time() - start
            positions = np.column_stack([table["X_IMA"], table["Y_IMA"]]) - 1
            found[method] = np.sum(KDTree(positions).query(truth)[0] < 3)
            print(f"{background:<12}{method:<12}{seconds:<8.2f}{found[method] / found['cash']:.2f}")


if __name__ == "__main__":
    main()
