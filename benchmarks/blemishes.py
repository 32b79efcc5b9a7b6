"""False rows and completeness on skies with streaks, arcs, hot pixels, bright chips and remnants.

python -m benchmarks.blemishes [DRAWS] [KIND ...]

Each draw has another place, angle and strength (0.5 to 3), and the draws take the backgrounds in
turn. Half the sources are at the limit of the clean sky, and half at three times it.
"""

import sys
from collections import Counter
from itertools import pairwise
from typing import get_args

import numpy as np
from astropy.table import Table

import poissondet
from benchmarks import sky
from poissondet.science.chain.fitted_maps import whole_limit_maps
from poissondet.science.chain.in_memory import array_field, clean_cubes, find_sources, workspace
from poissondet.science.chain.select_detections import troubled_share
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import King
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.science.simulation.blemishes import draw_blemish
from poissondet.settings import Settings
from poissondet.settings.mock_settings import Blemish

KINDS = ("clean", *get_args(Blemish))
BACKGROUNDS = (1.0, 0.01, 10.0, 0.1)
KING = King(core_arcsec=sky.CORE_ARCSEC, slope=1.5)
HALF_LIGHT_PX = np.sqrt(3) * sky.CORE_ARCSEC / sky.PIXEL_ARCSEC
MATCH_PX = 4.0
LIKELIHOOD_BINS = (6, 7, 9, np.inf)


def draw(kind, background, seed, side=400, strength=None):
    """The counts, the sources' places, and their expected counts."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    strength = strength or np.exp(random.uniform(np.log(0.5), np.log(3)))
    stamp = psf_stamp(KING, sky.PIXEL_ARCSEC, 4)
    limit = poissondet.sensitivity_map(np.full((9, 9), background), stamp)[4, 4]
    places = sky.lattice(random, side, 44) + random.uniform(-12, 12, ((side // 44) ** 2, 2))
    counts = limit * np.resize([3.0, 1.0], len(places))
    level, bright = np.full((side, side), background), random.uniform(0.3, 0.7, 2) * side
    if kind == "streak":
        places, counts = np.vstack([places, bright]), np.append(counts, 1e5 * background**0.5)
    if kind != "clean":
        shape = draw_blemish(kind, random, level.shape, HALF_LIGHT_PX, tuple(bright))
        level += strength * np.sqrt(background) * shape
    return sky.draw(random, level.shape, level, places, counts), places, counts, limit


def score(image, places, counts, limit):
    """Numbers that can be summed over draws."""
    settings, cubes = Settings(), clean_cubes(image, None, None)
    grid = Grid.from_wcs(sky.tangent_wcs(image.shape), image.shape)
    work = workspace(array_field(cubes, KING, settings, grid), cubes, [False])
    found, _, threshold = find_sources(work, settings)
    found, calibrator = Table(found), Calibrator(work)
    x, y = np.rint(places).clip(0, len(image) - 1).astype(int).T
    # A source that is found raises the limit at its own place by its wings.
    work.sources = work.sources[work.sources.excess_cash > 1000]
    limits = whole_limit_maps(work, threshold, settings)["sensitivity"][y, x]
    predicted = np.nan_to_num(calibrator.completeness(threshold).curve(counts / limits))

    apart, trusted = sky.distances(found, places), found["QUALITY"] <= 1
    is_false = np.ones(len(found), bool)
    is_false[apart.argmin(axis=1)[apart.min(axis=1) < MATCH_PX]] = False
    is_found = apart[:, trusted].min(axis=1, initial=np.inf) < MATCH_PX
    strong, faint = np.isclose(counts, 3 * limit), np.isclose(counts, limit)
    numbers = Counter(
        fields=1,
        n_false=calibrator.false_rate(threshold)(threshold),
        false=is_false.sum(),
        false_trusted=np.sum(is_false & trusted),
        false_extended=np.sum(is_false & (found["EXT"] > 0)),
        strong=strong.sum(),
        strong_found=is_found[strong].sum(),
        faint=faint.sum(),
        faint_found=is_found[faint].sum(),
        faint_predicted=predicted[faint].sum(),
        troubled=troubled_share(work),
    )
    for number, bounds in enumerate(pairwise(LIKELIHOOD_BINS)):
        within = trusted & (found["DET_ML"] >= bounds[0]) & (found["DET_ML"] < bounds[1])
        numbers[f"doubt {number}"] = np.sum(1 - found["P_REAL"][within])
        numbers[f"false {number}"] = np.sum(is_false & within)
    return numbers, work


def row(name, n):
    return (
        f"| {name} | {n['false_trusted']} / {n['n_false']:.0f} | {n['false']} "
        f"| {n['strong_found'] / n['strong']:.1%} "
        f"| {n['faint_found'] / n['faint']:.2f} / {n['faint_predicted'] / n['faint']:.2f} "
        f"| {n['troubled'] / n['fields']:.1%} |"
    )


def main(n_draws, kinds):
    print(
        "| Sky | False trusted / N_FALSE | All false | Trusted at 3 × limit "
        "| Found / predicted at the limit | Troubled |"
    )
    total, by_background = Counter(), {background: Counter() for background in BACKGROUNDS}
    for kind in kinds:
        numbers = Counter()
        for seed in range(n_draws):
            background = BACKGROUNDS[seed % len(BACKGROUNDS)]
            one = score(*draw(kind, background, seed))[0]
            for counter in (numbers, total, by_background[background]):
                counter.update(one)
        print(row(kind, numbers), flush=True)
    for background, numbers in sorted(by_background.items()):
        print(row(f"All, B = {background:g}", numbers))
    for number, low in enumerate(LIKELIHOOD_BINS[:-1]):
        doubt, false = total[f"doubt {number}"], total[f"false {number}"]
        print(f"DET_ML from {low}: sum of 1 - P_REAL {doubt:.0f}, false {false}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 16, sys.argv[2:] or KINDS)
