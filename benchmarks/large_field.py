"""One very large image on two workers: time, and the memory and share of work of each.

python -m benchmarks.large_field [SIDE]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import sky
from benchmarks.command import watch

if __name__ == "__main__":
    side, random = int(sys.argv[1]) if sys.argv[1:] else 10_000, np.random.default_rng(0)
    places, header = (
        random.uniform(0, side, (side // 5, 2)),
        sky.tangent_wcs((side, side)).to_header(),
    )
    with tempfile.TemporaryDirectory() as scratch:
        counts, exposure = Path(scratch, "counts.fits"), Path(scratch, "exposure.fits")
        image = sky.draw(random, (side, side), 0.1, places, np.geomspace(10, 1000, len(places)))
        fits.writeto(counts, image.astype("i4"), header)
        fits.writeto(exposure, np.full((side, side), 1e4, "f4"), header)
        del image
        run = watch(
            "run",
            counts,
            "--exposure",
            exposure,
            "--psf",
            sky.PSF,
            "-o",
            f"{scratch}/out",
            "--workers",
            2,
        )
    print(f"{side} x {side}: {run.seconds:.0f} s. {run.lines[-3][1].strip()}")
    for peak, seconds in run.workers.values():
        print(f"  a worker: {peak / 1e9:.2f} GB at most, {seconds:.0f} s of processor time")
    print(f"  client and scheduler: {max(sample[1] for sample in run.client) / 1e9:.2f} GB")
