"""Are the number counts right in crowded fields? python -m benchmarks.crowding [SOURCES [CASE...]].

Each case is a set of separate, vignetted fields that hold SOURCES sources above the limit in all.
The counts are set beside those of the sources that were drawn, down to where the effective area is
a fifth of the whole.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

import poissondet
from benchmarks.one_process import one_process_client
from poissondet.inputs.psf.psf_choice import parse_psf
from poissondet.science.geometry.grid import Grid
from poissondet.science.psf.psf_models import PsfMap
from poissondet.science.simulation.photons import SimulatedSources, source_counts, vignetting_map


class Sky(NamedTuple):
    pixels_per_source: float
    """Above `limit`, which is about the median limit in counts on axis."""
    slope: float = 1.0
    background: float = 0.2
    limit: float = 17.0
    psf: str = "king:5.5,1.5"


CASES = {
    "1500": Sky(1500),
    "400": Sky(400, limit=21.5),
    "1500 steep": Sky(1500, slope=1.5, limit=18),
    "400 flat": Sky(400, slope=0.6, limit=19),
    "1500 sparse": Sky(1500, background=0.005, limit=5.5),
    "400 gauss": Sky(400, limit=12, psf="gauss:7"),
}
FAINTEST, BRIGHTEST = 0.05, 300
"""Over the limit."""


def write_fields(folder, sky, n_sources, seed=0, side=1024):
    """Returns the manifest, and the true rates."""
    folder.mkdir(parents=True, exist_ok=True)
    exposure, rows, rates = vignetting_map((side, side), 0.3), ["field,counts,exposure,psf"], []
    for number in range(round(n_sources * sky.pixels_per_source / side**2)):
        rng, grid = (
            np.random.default_rng([seed, number]),
            Grid.tangent(3 * number, 0, 4, (side, side)),
        )
        size = rng.poisson(side**2 / sky.pixels_per_source * FAINTEST**-sky.slope)
        ranks = rng.uniform((BRIGHTEST / FAINTEST) ** -sky.slope, 1, size)
        rates.append(sky.limit * FAINTEST * ranks ** (-1 / sky.slope))
        sources = SimulatedSources(*rng.uniform(-0.5, side - 0.5, (2, size)), rates[-1])
        psf = PsfMap.uniform(parse_psf(sky.psf), grid.shape)
        counts = rng.poisson(sky.background * exposure) + source_counts(
            rng, exposure, psf, grid, sources
        )
        for kind, values in (("img", counts.astype("i2")), ("exp", exposure)):
            header = grid.wcs().to_header()
            header["BUNIT"] = "s" if kind == "exp" else "count"
            fits.writeto(folder / f"{number}_{kind}.fits", values, header, overwrite=True)
        rows.append(f'f{number},{number}_img.fits,{number}_exp.fits,"{sky.psf}"')
    (folder / "manifest.csv").write_text("\n".join(rows) + "\n")
    return folder / "manifest.csv", np.concatenate(rates)


def compare(survey, rates, side=1024):
    """(row, 4): the share of the area, the counts over the drawn ones, its error, the rate."""
    counts, whole = survey.number_counts, survey.sky_area["AREA"][-1]
    share, limits = counts["AREA_EFFECTIVE"].value / whole, counts["LIMIT"].value
    simulated = len(survey.fields) * (side * 4 / 3600) ** 2
    drawn = np.sum(rates > limits[:, None], axis=1)
    ratio = counts["N"].value * simulated / np.maximum(drawn, 1)
    # The drawn sources have the Poisson noise of the sky too, which cancels in the ratio.
    relative = counts["N_ERR"].value / counts["N"].value
    error = np.sqrt(np.maximum(relative**2 - 1 / np.maximum(drawn, 1), 0))
    return np.column_stack([share, ratio, error, limits])[
        (share > 0.12) & (drawn > 0.15 * drawn[share > 0.5][0])
    ]


def study(client, folder, case, n_sources):
    manifest, rates = write_fields(folder / "in", CASES[case], n_sources)
    poissondet.run(manifest, folder / "out", client=client, progress=False)
    survey = poissondet.Survey(folder / "out")
    limit = np.median(survey.fields["LIMIT_RATE"])
    pixels = len(survey.fields) * 1024**2 / np.sum(rates > limit)
    print(f"{case}: {len(survey.catalog):,} rows; a source above the limit in {pixels:.0f} pixels")
    for label, values in zip(
        ("area", "N / drawn", "error"), compare(survey, rates).T, strict=False
    ):
        print(f"  {label:10}", *(f"{value:.3f}" for value in values), flush=True)


if __name__ == "__main__":
    with one_process_client() as client:
        for name in sys.argv[2:] or CASES:
            with tempfile.TemporaryDirectory() as folder:
                study(client, Path(folder), name, int(sys.argv[1]) if sys.argv[1:] else 10_000)
