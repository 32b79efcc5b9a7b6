"""N_FALSE and the predicted completeness, against the whole pipeline on simulated fields.

    python -m benchmarks.calibration [MILLION_PIXELS]

The background is estimated, and B is the sum over a field's images.
"""

import sys

import numpy as np

from benchmarks import sky
from poissondet.science.chain.in_memory import array_field, clean_cubes, find_sources, workspace
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import Gaussian, King
from poissondet.science.sensitivity.limit_maps import map_limits
from poissondet.science.sensitivity.monte_carlo_calibration import Calibrator
from poissondet.settings import Settings

KING = King(core_arcsec=sky.CORE_ARCSEC, slope=1.5)
RATIOS = (0.5, 1, 1.5, 2)


def analyse(counts, settings, ra=0.0, psf=KING):
    """The workspace after the fit, and the detections."""
    cubes = clean_cubes(counts, None, None)
    grid = Grid.tangent(ra, 0, sky.PIXEL_ARCSEC, counts.shape[1:])
    work = workspace(array_field(cubes, psf, settings, grid), cubes, [False] * len(counts))
    return work, find_sources(work, settings)[0]


def false_detections(background, n_images, n_fields, side=1000, seed=1, psf=KING, **options):
    """The number found on blank fields, and the sum of their N_FALSE."""
    random, settings = np.random.default_rng(seed), Settings(**options)
    found = expected = 0
    for number in range(n_fields):
        counts = random.poisson(background / n_images, (n_images, side, side))
        work, table = analyse(counts, settings, ra=number, psf=psf)
        found += len(table["RA"])
        expected += Calibrator(work).false_rate(settings.min_likelihood)(settings.min_likelihood)
    return found, expected


def completeness(background, n_images, n_side, seed=2, spacing=40):
    """The limit in counts, and the predicted and the measured share found at each of RATIOS."""
    random, settings, side = np.random.default_rng(seed), Settings(), n_side * spacing
    blank = random.poisson(background / n_images, (n_images, side, side))
    maps = {}

    def predict(work):
        correction, curve, *_ = Calibrator(work).completeness(settings.min_likelihood)
        map_limits(
            work,
            settings.min_likelihood,
            correction,
            lambda name, _, values: maps.update({name: values}),
        )
        return np.median(maps["sensitivity"]), curve

    limit = predict(analyse(blank, settings)[0])[0]
    places = sky.lattice(random, side, spacing)
    ratios = np.resize(RATIOS, len(places))
    sources = [sky.draw(random, (side, side), 0, places, ratios * limit / n_images) for _ in blank]
    work, table = analyse(blank + sources, settings)
    # Sources that are not found raise the estimated background, and the limit with it.
    final_limit, curve = predict(work)
    found = sky.distances(table, places).min(axis=1) < 5
    measured = [found[ratios == ratio].mean() for ratio in RATIOS]
    return limit, curve(np.array(RATIOS) * limit / final_limit), np.array(measured)


if __name__ == "__main__":
    n_fields = int(sys.argv[1]) if sys.argv[1:] else 12
    for n_images in (1, 5):
        for background in (0.003, 0.03, 0.3, 3, 10):
            found, expected = false_detections(background, n_images, n_fields)
            limit, predicted, measured = completeness(background, n_images, 60)
            print(
                f"{n_images} x B = {background:<5}  false {found:4d}, N_FALSE {expected:6.1f}, "
                f"ratio {found / expected:.2f} +/- {expected**-0.5:.2f}  limit {limit:6.2f}  "
                f"found {measured.round(2)}, predicted {predicted.round(2)}",
                flush=True,
            )
    for sigma_px in (0.15, 0.08):
        psf = Gaussian(sigma_arcsec=sigma_px * sky.PIXEL_ARCSEC)
        found, expected = false_detections(0.3, 1, n_fields, psf=psf)
        print(f"σ of {sigma_px} px, B = 0.3: false {found}, N_FALSE {expected:.1f}")
