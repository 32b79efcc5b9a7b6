"""Very bright sources, and what might be taken for them: python -m benchmarks.bright_sources

The skies are made here, without any of poissondet's own code.
"""

import sys

import numpy as np

from benchmarks import sky
from poissondet.columns.flags import Flag

SIDE_PX, PLACE, BACKGROUND = 260, (130.3, 128.8), 0.2
CORE_PX = sky.CORE_ARCSEC / sky.PIXEL_ARCSEC
_FINE = 3

LOSSES = {
    "none": lambda x: x,
    "flat top": lambda x: x / (1 + x),
    "dead time": lambda x: -np.expm1(-x),
    "hole": lambda x: x * np.exp(-x),
    "clipped": lambda x: np.minimum(x, 1),
}
"""The counts that are kept against those that arrive, both in units of the saturation."""


def profile(core_px=CORE_PX, slope=1.5, spokes=0.0, place=PLACE):
    """Each pixel's fraction of a King profile, with 16 spokes of that amplitude in its wings."""
    steps = (np.arange(SIDE_PX * _FINE) - (_FINE - 1) / 2) / _FINE
    offsets = (steps - place[0]) + 1j * (steps[:, None] - place[1])
    square = np.abs(offsets) ** 2
    fine = (slope - 1) / (np.pi * core_px**2) * (1 + square / core_px**2) ** -slope
    fine *= 1 + spokes * np.cos(16 * np.angle(offsets)) * square / (square + 3**2)
    return fine.reshape(SIDE_PX, _FINE, SIDE_PX, _FINE).mean(axis=(1, 3))


def point_source(n_counts, loss="none", overload=1.0, spokes=0.0):
    """Mean counts. `overload` is the peak's brightness over the detector's saturation."""
    mean = n_counts * profile(spokes=spokes)
    saturation = mean.max() / overload
    return saturation * LOSSES[loss](mean / saturation)


def rows_around(random, mean, **options):
    """The source's row, and the other trusted rows within 40 pixels."""
    table = sky.detect(random.poisson(mean + BACKGROUND), **options)
    apart = sky.distances(table, PLACE)[0]
    others = (apart < 40) & (table["QUALITY"] <= 1) & (apart > apart.min())
    return table[apart.argmin()], table[others]


def study(mean, n_counts, n_fields, seed=0):
    random = np.random.default_rng(seed)
    rows, others = zip(*(rows_around(random, mean) for _ in range(n_fields)), strict=True)
    return {
        "point": np.mean([row["EXT"] == 0 for row in rows]),
        "piled up": np.mean([row["FLAGS"] & Flag.PILED_UP > 0 for row in rows]),
        "spokes": np.mean([row["FLAGS"] & Flag.SPOKES > 0 for row in rows]),
        "trusted": np.mean([row["QUALITY"] <= 1 for row in rows]),
        "rate over truth": np.mean([row["RATE"] for row in rows]) / n_counts,
        "trusted rows around it": np.mean(list(map(len, others))),
    }


def cases():
    for n in (1e4, 1e5, 1e6):
        yield f"{n:.0e} counts", point_source(n), n
        yield f"{n:.0e}, spokes", point_source(n, spokes=0.5), n
        for loss, overload in (("flat top", 3), ("dead time", 10), ("hole", 5), ("clipped", 10)):
            yield f"{n:.0e}, {loss} x{overload}", point_source(n, loss, overload), n
    yield "1e+07, hole x300, spokes", point_source(1e7, "hole", 300, 0.4), 1e7
    for core, slope in ((2.5, 1.5), (6, 1.5), (4, 2.0), (10, 2.5)):
        yield f"cluster, core {core} px, slope {slope}", 1e5 * profile(core, slope), 1e5
    pair = profile(place=(PLACE[0] - 1.2, PLACE[1])) + profile(place=(PLACE[0] + 1.2, PLACE[1]))
    yield "a close pair", 5e4 * pair, 5e4


def main(n_fields):
    for name, mean, n_counts in cases():
        found = study(mean, n_counts, n_fields)
        print(name, ", ".join(f"{key} {value:.2f}" for key, value in found.items()), sep=": ")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
