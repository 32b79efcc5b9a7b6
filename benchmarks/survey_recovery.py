"""Does a whole run recover a simulated sky? python -m benchmarks.survey_recovery [CASE...].

For each case: the number counts against the simulation's law and the sources drawn from it,
and the share of sources whose 90% upper limit lies above their true flux.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

from poissondet.graphs.limits import write_limits
from poissondet.graphs.run import run
from poissondet.products.mock import write_mock_survey
from poissondet.settings import Settings

LAW = {"density_per_deg2": 2500, "min_flux": 3e-16, "max_flux": 1e-12, "slope": 1.0}
SKY = {"fields": 49, "spacing": 0.8, "depths": (1.0, 0.5), **LAW}
CASES = {
    "one image": {},
    "few counts": {"background": 0.005, "exposure_s": 4000.0},
    "two bands": {"bands_kev": ((0.5, 2.0), (2.0, 10.0)), "exposure_s": 40_000.0},
}


def law(flux):
    """The sources per deg² above a flux."""
    above, low, high = (
        value ** -LAW["slope"] for value in (flux, LAW["min_flux"], LAW["max_flux"])
    )
    return LAW["density_per_deg2"] * (above - high) / (low - high)


def show_counts(output, mock):
    counts, area = (Table.read(output / f"survey/{n}.ecsv") for n in ("number_counts", "sky_area"))
    print(f"{'flux':>9} {'area':>6} {'sources':>8} {'N / true':>9} {'error':>6} {'drawn':>6}")
    for row in counts[counts["N_SOURCES"] > 30]:
        true, share = law(row["LIMIT"]), row["AREA_EFFECTIVE"] / area["AREA"][-1]
        print(f"{row['LIMIT']:9.2e} {share:6.0%} {row['N_SOURCES']:8.0f}", end=" ")
        drawn = np.sum(mock.truth["FLUX"].value > row["LIMIT"]) / area["AREA"][-1]
        print(f"{row['N'] / true:9.3f} {row['N_ERR'] / true:6.3f} {drawn / true:6.3f}")


def show_upper_limits(output, mock):
    start = time.perf_counter()
    positions, path = mock.folder / "truth.fits", output / "limits.fits"
    limits = write_limits(str(output), str(positions), str(path), 0.9, Settings())
    print(f"limits at {len(mock.truth):,} positions: {time.perf_counter() - start:.1f} s")
    limits = limits[limits["COVERED"]]
    true = mock.truth["FLUX"].value[limits["ROW"] - 1]
    ratio, covered = true / limits["LIMIT_FLUX"].value, limits["FLUX_UPPER"].value >= true
    for low, high in ((0, 0.3), (0.3, 1), (1, 3), (3, np.inf)):
        chosen = covered[(ratio >= low) & (ratio < high)]
        print(f"  {low} to {high} times the limit: {chosen.mean():.1%} of {chosen.size:,} covered")


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "out")
            mock = write_mock_survey(Path(folder, "mock"), **SKY | CASES[case])
            result = run([str(mock.manifest)], str(output), progress=False)
            print(f"\n{case}: {result.n_sources:,} sources from {result.n_detections:,} detections")
            show_counts(output, mock)
            show_upper_limits(output, mock)
