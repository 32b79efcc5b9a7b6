"""Is `Survey.completeness` right? python -m benchmarks.selection_function [SOURCES [CASE...]].

A blank, vignetted field is run. Sources are then added to copies of it, photon by photon, and the
share that the whole search finds is set beside the prediction. SOURCES go in at each faint level.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

import poissondet
from benchmarks.one_process import one_process_client
from poissondet.science.geometry.grid import Grid
from poissondet.science.model.tile_runner import in_turn
from poissondet.science.simulation.photons import live_pixels, vignetting_map
from poissondet.settings import Settings
from poissondet.stages.followup.injection_copy import Copy, run_copy
from poissondet.stages.followup.injection_sites import find_injection_area, place_sources
from poissondet.store.field_store import FieldStore

# The PSF, the pixel in arcsec, the counts of background per pixel, and core radii in pixels.
CASES = {
    "points": ("king:5.5,1.5", 4.0, 0.3, [0]),
    "growing": ("acis", 2.0, 0.03, [0]),
    "extended": ("king:5.5,1.5", 4.0, 0.3, [2, 5, 10, 15]),
    "sparse": ("gauss:8", 4.0, 0.01, [2, 5, 15]),
}
LEVELS = (0.5, 1, 1.5, 2)


def blank_survey(client, folder, psf, pixel_arcsec, background, side):
    grid = Grid.tangent(150, 2, pixel_arcsec, (side, side))
    vignetting = vignetting_map(grid.shape, 0.6)
    live = live_pixels(grid.shape)
    counts = np.random.default_rng(0).poisson(background * (0.3 + 0.7 * vignetting) * live)
    header = grid.wcs().to_header()
    header.update(RA_PNT=150.0, DEC_PNT=2.0)
    fits.writeto(folder / "blank.fits", counts.astype("i2"), header)
    fits.writeto(folder / "exposure.fits", 1e4 * vignetting * live, header)
    options = {"exposure": folder / "exposure.fits", "psf": psf, "progress": False}
    poissondet.run(folder / "blank.fits", folder / "out", client=client, **options)
    return grid


def inject(folder, grid, core_arcsec, n_sources):
    """Each source's level and distance from the axis, and for both chances: found and predicted."""
    survey, settings = poissondet.Survey(folder / "out"), Settings()
    store = FieldStore(str(folder / "out"), "blank")
    area = find_injection_area(store, settings, core_arcsec)
    if not core_arcsec:  # Closer, the undetected ones would cost the rest 0.01 in completeness.
        area = area._replace(spacing_px=2 * area.spacing_px)
    seeds = [(1, n) for n in range(int(np.ceil(n_sources * 14 / 3 / area.capacity)))]
    rows = []
    for seed, sources in zip(
        seeds, place_sources(store, settings, area, seeds, in_turn), strict=True
    ):
        if not sources["X"].size:
            continue
        outcome = run_copy(
            Copy(store, (2, *seed), sources), str(folder / "copy"), settings, in_turn
        )
        coords = SkyCoord(*grid.to_sky(sources["X"], sources["Y"]), unit="deg")
        asked = {"rate": sources["RATIO"] * sources["LIMIT"], "ext_arcsec": core_arcsec}
        rows.append(
            [
                sources["RATIO"],
                np.hypot(*(2 * sources[axis] / grid.shape[0] - 1 for axis in "XY")),
                [ratio is not None for ratio in outcome.rate_ratios],
                survey.completeness(coords, **asked),
                outcome.called_extended,
                survey.completeness(coords, **asked, called_extended=True),
            ]
        )
    return np.concatenate(rows, axis=1)


def report(name, levels, found, predicted):
    """The last cell is the mean difference over the levels."""
    cells = [
        f"{found[levels == x].mean():.2f} / {predicted[levels == x].mean():.2f}" for x in LEVELS
    ]
    differences = (found - predicted)[np.isin(levels, LEVELS)]
    mean = f"{differences.mean():+.3f} ± {differences.std() / np.sqrt(differences.size):.3f}"
    print(
        f"| {name} | {differences.size // len(LEVELS)} |",
        " | ".join([*cells, mean]),
        "|",
        flush=True,
    )


def study(client, folder, case, n_sources):
    psf, pixel_arcsec, background, cores_px = CASES[case]
    grid = blank_survey(client, folder, psf, pixel_arcsec, background, 600)
    print(f"{case}: found / predicted at {LEVELS} times the limit")
    for core in cores_px:
        levels, off_axis, *results = inject(folder, grid, core * pixel_arcsec, n_sources)
        if core:
            report(f"core {core}, detected", levels, *results[:2])
            report(f"core {core}, called extended", levels, *results[2:])
            continue
        for name, part in (("on axis", off_axis < 0.6), ("at the edge", off_axis > 0.95)):
            report(name, levels[part], *(values[part] for values in results[:2]))


if __name__ == "__main__":
    with one_process_client() as client:
        for name in sys.argv[2:] or CASES:
            with tempfile.TemporaryDirectory() as folder:
                n_sources = int(sys.argv[1]) if sys.argv[1:] else 150 if CASES[name][3][0] else 1500
                study(client, Path(folder), name, n_sources)
