"""Do overlapping tiles give the uncut sky? python -m benchmarks.shared_tiles [SEEDS].

One list of photons is binned whole, and into tiles that repeat each other's borders. The tiles are
either cuts of the whole image, or have tangent planes of their own.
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

PIXEL_ARCSEC, SIGMA_PX, BACKGROUND, EXPOSURE_S = 4.0, 2.0, 0.05, 1000.0


def photons(rng, side, n_sources):
    """The (2, n) x and y of an even background and of sources with N(>S) of slope -1."""
    counts = rng.poisson(6 / rng.uniform(0.01, 1, n_sources))
    sources = np.repeat(rng.uniform(-0.5, side - 0.5, (2, n_sources)), counts, axis=1)
    even = rng.uniform(-0.5, side - 0.5, (2, rng.poisson(BACKGROUND * side**2)))
    return np.hstack([even, rng.normal(sources, SIGMA_PX)])


def write_fields(folder, whole, places, grids):
    """Bin photons, given in pixels of `whole`, on each grid. Returns the manifest."""
    folder.mkdir(parents=True)
    sky, rows = whole.to_sky(*places), ["field,counts,exposure,psf"]
    for name, grid in grids.items():
        edges = [np.arange(size + 1) - 0.5 for size in grid.shape]
        counts = np.histogram2d(*grid.to_pixel(*sky)[::-1], edges)[0]
        # A pixel that reaches beyond the simulated sky has no exposure.
        at = np.array(whole.to_pixel(*grid.to_sky(*np.indices(grid.shape)[::-1])))
        live = np.all((at > -0.1) & (at < whole.shape[0] - 0.9), axis=0)
        for kind, values in (("img", counts * live), ("exp", EXPOSURE_S * live)):
            fits.writeto(
                folder / f"{name}_{kind}.fits", values.astype("f4"), grid.wcs().to_header()
            )
        rows.append(f"{name},{name}_img.fits,{name}_exp.fits,gauss:{SIGMA_PX * PIXEL_ARCSEC}")
    (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
    return folder / "manifest.csv"


def tiles(whole, n_across, overlap, own_planes):
    side = whole.shape[0]
    size, grids = (side + (n_across - 1) * overlap) // n_across, {}
    for row, column in np.ndindex(n_across, n_across):
        top, left = (size - overlap) * row, (size - overlap) * column
        grid = Grid.from_wcs(whole.wcs()[top : top + size, left : left + size], (size, size))
        if own_planes:
            middle = map(float, grid.to_sky(size / 2 - 0.2, size / 2 - 0.9))
            grid = Grid.tangent(*middle, PIXEL_ARCSEC, (size + 8, size + 8), roll_deg=1.5)
        grids[f"tile{row}{column}"] = grid
    return grids


def survey_of(client, folder, whole, places, grids, **settings):
    manifest = write_fields(folder / "in", whole, places, grids)
    poissondet.run(manifest, folder / "out", client=client, progress=False, **settings)
    return poissondet.Survey(folder / "out")


def totals(survey):
    """Sources, their counts, false ones, the area, and the effective area where it is half."""
    area, catalog = survey.sky_area, survey.catalog
    effective = np.interp(0.0095, area["LIMIT"], area["AREA_EFFECTIVE"])
    n_false = survey.fields["N_FALSE"].sum()
    return np.array([len(catalog), catalog["SCTS"].sum(), n_false, area["AREA"][-1], effective])


def unmatched(survey, other, likelihood):
    """The number of sources from this DET_ML on that the other lacks, and of all of them."""
    own, theirs = (SkyCoord(one.catalog["RA"], one.catalog["DEC"]) for one in (survey, other))
    strong = survey.catalog["DET_ML"] >= likelihood
    return np.array([np.sum(own.match_to_catalog_sky(theirs)[1].arcsec[strong] > 16), strong.sum()])


def study(client, folder, n_seeds, side=960):
    whole = Grid.tangent(150, 60, PIXEL_ARCSEC, (side, side))
    cases = {"cuts": tiles(whole, 3, 48, False), "own planes": tiles(whole, 3, 48, True)}
    sums, lost = dict.fromkeys(["whole", *cases], 0), dict.fromkeys(cases, 0)
    for seed in range(n_seeds):
        places = photons(np.random.default_rng(seed), side, 900)
        uncut = survey_of(client, folder / f"{seed}", whole, places, {"whole": whole})
        sums["whole"] += totals(uncut)
        for name, grids in cases.items():
            tiled = survey_of(client, folder / f"{seed}{name}", whole, places, grids)
            sums[name] += totals(tiled)
            lost[name] += np.array([unmatched(uncut, tiled, least) for least in (6, 8)])
    print("sources, counts, false, area, effective area:", sums["whole"].round(3))
    for name in cases:
        print(f"{name} over whole:", (sums[name] / sums["whole"]).round(4), end="; ")
        print("lacks {} of {}, and {} of {} from DET_ML 8".format(*lost[name].ravel()))


if __name__ == "__main__":
    with one_process_client() as client, tempfile.TemporaryDirectory() as folder:
        study(client, Path(folder), int(sys.argv[1]) if sys.argv[1:] else 4)
