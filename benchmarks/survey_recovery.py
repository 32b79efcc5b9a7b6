"""Does a whole run recover a simulated sky? python -m benchmarks.survey_recovery [SEEDS [CASE...]].

For each case: the number counts against the simulation's law and the sources drawn from it,
and the share of sources whose 90% upper limit lies above their true flux.
"""

import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from poissondet.api.run import run
from poissondet.pipeline.upper_limits_run import write_limits
from poissondet.products.mock_survey import write_mock_survey
from poissondet.settings import Settings

SKY = {"fields": 49, "spacing": 0.8, "depths": (1.0, 0.5)}
SKY |= {"density_per_deg2": 2500, "min_flux": 3e-16, "max_flux": 1e-12, "slope": 1.0}
CASES = {
    "one image": {},
    "few counts": {"background": 0.005, "exposure_s": 4000.0},
    "two bands": {"bands_kev": ((0.5, 2.0), (2.0, 10.0)), "exposure_s": 40_000.0},
    "steep": {"slope": 1.5, "density_per_deg2": 4000},
}
LEAST_AREA_SHARE, FEWEST_SOURCES = 0.2, 30
RATIO_EDGES = (0, 0.3, 1, 3, np.inf)


def law(sky, flux):
    """The sources per deg² above a flux."""
    above, low, high = (v ** -sky["slope"] for v in (flux, sky["min_flux"], sky["max_flux"]))
    return sky["density_per_deg2"] * (above - high) / (low - high)


def compare_counts(output, mock, sky):
    """A row per flux, from the last one below a fifth of the whole area."""
    counts, area = (Table.read(output / f"survey/{n}.ecsv") for n in ("number_counts", "sky_area"))
    flux, whole = counts["LIMIT"].value, area["AREA"][-1]
    share, true = counts["AREA_EFFECTIVE"].value / whole, law(sky, flux)
    drawn = np.sum(mock.truth["FLUX"].value > flux[:, None], axis=1) / whole
    table = {
        "flux": np.log10(flux).round(1),
        "area": share,
        "sources": counts["N_SOURCES"].value,
        "N / drawn": counts["N"].value / np.maximum(drawn, 1e-9),
        "error": counts["N_ERR"].value / counts["N"].value,
        "pull": (counts["N"].value - true) / counts["N_ERR"].value,
    }
    wanted = (np.roll(share, -1) >= LEAST_AREA_SHARE) & (table["sources"] > FEWEST_SOURCES)
    return Table(table)[wanted]


def compare_upper_limits(output, mock):
    """The true flux over the detection limit, and whether the upper limit covers it."""
    positions, path = mock.folder / "truth.fits", output / "limits.fits"
    limits = write_limits(str(output), str(positions), str(path), 0.9, Settings())
    limits = limits[limits["COVERED"]]
    true = mock.truth["FLUX"].value[limits["ROW"] - 1]
    return np.array([true / limits["LIMIT_FLUX"].value, limits["FLUX_UPPER"].value >= true])


def study(case, n_seeds):
    sky, counts, limits = SKY | CASES[case], [], []
    for number in range(n_seeds):
        seed = 1000 * list(CASES).index(case) + number
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "out")
            mock = write_mock_survey(Path(folder, "mock"), seed=seed, **sky)
            # The mock's spectrum has no absorption.
            result = run([str(mock.manifest)], str(output), progress=False, nh_cm2=0)
            counts.append(compare_counts(output, mock, sky))
            start = time.perf_counter()
            limits.append(compare_upper_limits(output, mock))
    print(f"\n{case}: {n_seeds} surveys, the last with {result.n_sources:,} sources")
    print(f"limits at {len(mock.truth):,} positions: {time.perf_counter() - start:.1f} s")

    rows = vstack(counts).group_by("flux")
    means = rows.groups.aggregate(np.mean)
    means["rms pull"] = [np.sqrt(np.mean(group["pull"] ** 2)) for group in rows.groups]
    means.round(3)
    means.pprint_all()
    pulls = np.abs(rows["pull"])
    print(f"pulls: rms {np.sqrt(np.mean(pulls**2)):.2f}, largest {pulls.max():.1f}", end=", ")
    print(f"{np.mean(pulls < 1):.0%} within 1 and {np.mean(pulls < 2):.0%} within 2")

    ratio, covered = np.concatenate(limits, axis=1)
    print(f"90% upper limits cover {covered.mean():.1%}")
    for low, high in pairwise(RATIO_EDGES):
        chosen = covered[(ratio >= low) & (ratio < high)]
        print(f"  {low} to {high} times the limit: {chosen.mean():.1%} of {chosen.size:,}")


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        study(name, int(sys.argv[1]) if sys.argv[1:] else 8)
