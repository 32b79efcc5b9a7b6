"""Are each band's number counts right? python -m benchmarks.band_samples [FIELDS].

The soft band is two images and the hard band one. The ratio of hard to soft flux scatters by 0.35
dex, a fifth of the sources have lost most of their soft flux, and the soft band's own shape varies.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

import poissondet
from benchmarks.one_process import one_process_client
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import King, PsfMap
from poissondet.science.simulation.photons import SimulatedSources, source_counts, vignetting_map

SAMPLES = {"soft": (0.5, 2), "hard": (2, 10)}
# Each image's band in keV, its ECF, and its background in counts per pixel.
IMAGES = [((0.5, 1), 7e11, 0.08), ((1, 2), 6e11, 0.06), ((2, 10), 1.2e11, 0.25)]
EXPOSURE_S, FAINTEST_FLUX, PIXELS_PER_SOURCE = 2e4, 1.2e-16, 200


def draw_fluxes(rng, size):
    """(image, source) in erg / cm² / s."""
    soft = FAINTEST_FLUX / rng.uniform(3e-4, 1, size)
    hard = 3 * soft * 10 ** rng.normal(0, 0.35, size)
    soft *= np.where(rng.random(size) < 0.2, 0.1, 1)
    lower = np.clip(rng.normal(0.42, 0.1, size), 0, 1)
    return np.array([soft * lower, soft * (1 - lower), hard])


def write_fields(folder, n_fields, side=768, step_deg=2.0, seed=0):
    """Returns the manifest, and each sample's true fluxes. Fields of no step see the same sky."""
    folder.mkdir(parents=True, exist_ok=True)
    exposure, truth = EXPOSURE_S * vignetting_map((side, side), 0.3), []
    rows = ["field,counts,exposure,psf,e_min_kev,e_max_kev,ecf"]
    psf = PsfMap.uniform(King(core_arcsec=5.5, slope=1.5), exposure.shape)
    for number in range(n_fields):
        sky, rng = (
            np.random.default_rng([seed, int(number * step_deg)]),
            np.random.default_rng([seed, 1, number]),
        )
        grid = Grid.tangent(step_deg * number, 0, 4, exposure.shape)
        truth.append(draw_fluxes(sky, sky.poisson(side**2 / PIXELS_PER_SOURCE)))
        x, y = sky.uniform(-0.5, side - 0.5, (2, truth[-1].shape[1]))
        header = grid.wcs().to_header()
        fits.writeto(folder / f"{number}_exp.fits", exposure, header, overwrite=True)
        for ((low, high), ecf, background), fluxes in zip(IMAGES, truth[-1], strict=True):
            counts = rng.poisson(background * exposure / EXPOSURE_S)
            counts += source_counts(rng, exposure, psf, grid, SimulatedSources(x, y, fluxes * ecf))
            name = f"{number}_{high}.fits"
            fits.writeto(folder / name, counts.astype("i4"), header, overwrite=True)
            rows.append(f'f{number},{name},{number}_exp.fits,"king:5.5,1.5",{low},{high},{ecf}')
    (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
    lower, upper, hard = np.hstack(truth)
    return folder / "manifest.csv", {"soft": lower + upper, "hard": hard}


def compare(output, band, fluxes):
    """By row: the share of the area, the counts over the drawn ones, and N_ERR over N."""
    counts, area = (
        Table.read(output / f"survey/bands/{band}/{name}.ecsv")
        for name in ("number_counts", "sky_area")
    )
    share = counts["AREA_EFFECTIVE"].value / area["AREA"][-1]
    drawn = np.sum(fluxes > counts["LIMIT"].value[:, None], axis=1)
    ratio = counts["N"].value * area["AREA"][-1] / np.maximum(drawn, 1)
    wanted = (share > 0.15) & (drawn > 0.1 * drawn[share > 0.5][0])
    return np.array([share, ratio, counts["N_ERR"].value / counts["N"].value])[:, wanted]


def study(client, folder, n_fields):
    manifest, truth = write_fields(folder / "in", n_fields)
    poissondet.run(manifest, folder / "out", client=client, progress=False, sample_bands=SAMPLES)
    catalog = poissondet.Survey(folder / "out").catalog
    for band, fluxes in truth.items():
        inside = catalog[f"IN_{band.upper()}"]
        print(
            f"{band}: {inside.sum():,} sources, {np.sum(catalog['DET_ML'][inside] < 6)} in it alone"
        )
        for label, values in zip(
            ("area", "N / drawn", "N_ERR / N"), compare(folder / "out", band, fluxes), strict=True
        ):
            print(f"  {label:10}", *(f"{value:.3f}" for value in values))


if __name__ == "__main__":
    with one_process_client() as client, tempfile.TemporaryDirectory() as folder:
        study(client, Path(folder), int(sys.argv[1]) if sys.argv[1:] else 12)
