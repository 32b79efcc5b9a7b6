"""Time per field and memory as a survey of tiny fields grows, and two workers against one.

    python -m benchmarks.scaling [FIELDS:WORKERS ...]

The fields are 32 pixels across, so the figures are the overheads of scheduling and storing.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import sky
from benchmarks.command import watch

SIDE = 32


def write_survey(folder, n_fields):
    random, header = np.random.default_rng(0), sky.tangent_wcs((SIDE, SIDE)).to_header()
    fits.writeto(folder / "exposure.fits", np.full((SIDE, SIDE), 1e4, "f4"))
    rows = ["field,counts,exposure,psf"]
    for number in range(n_fields):
        header["CRVAL1"], header["CRVAL2"] = 150 + number % 100 * 0.03, number // 100 * 0.03
        counts = sky.draw(random, (SIDE, SIDE), 0.1, (16, 16), 60, core_arcsec=0.5)
        fits.writeto(folder / f"{number}.fits", counts.astype("i2"), header)
        rows.append(f"{number},{number}.fits,exposure.fits,gauss:2")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder / "manifest.csv"


def measure(n_fields, n_workers):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run = watch(
            "run", write_survey(folder, n_fields), "-o", folder / "out", "--workers", n_workers
        )
        sizes = [path.stat().st_size for path in (folder / "out").rglob("*") if path.is_file()]
    start, end = run.when("Dashboard"), run.when(f"{n_fields:,} of {n_fields:,} fields done")
    during = np.array([sample for sample in run.client if start < sample[0] <= end])
    memory = ", ".join(
        f"{during[int(share * (len(during) - 1)), 1] / 1e6:.0f}" for share in (0.1, 0.5, 1)
    )
    print(
        f"{n_fields} fields on {n_workers}: {(end - start) / n_fields * 1e3:.1f} ms a field, then "
        f"{run.seconds - end:.0f} s to merge. Client and scheduler: "
        f"{(during[-1, 2] - during[0, 2]) / n_fields * 1e3:.1f} ms a field; {memory} MB at 10, 50 "
        f"and 100% of the fields. Workers: "
        f"{sum(seconds for _, seconds in run.workers.values()) / n_fields * 1e3:.1f} ms a field. "
        f"{len(sizes) / n_fields:.0f} files a field.",
        flush=True,
    )


if __name__ == "__main__":
    for case in sys.argv[1:] or ("300:1", "300:2", "3000:2"):
        measure(*map(int, case.split(":")))
