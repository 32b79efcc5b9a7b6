"""How long a user waits: for the help, for the first compilation, and for one small image.

python -m benchmarks.start_up
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import sky
from benchmarks.command import watch

if __name__ == "__main__":
    print(f"--help: {min(watch('--help').seconds for _ in range(5)):.2f} s")
    with tempfile.TemporaryDirectory() as scratch:
        image, env = (
            Path(scratch, "counts.fits"),
            os.environ | {"POISSONDET_CACHE": f"{scratch}/cache"},
        )
        counts = sky.draw(np.random.default_rng(0), (128, 128), 0.3, (60, 70), 200)
        fits.writeto(image, counts.astype("i2"), sky.tangent_wcs(counts.shape).to_header())
        first, *later = (
            watch("run", image, "--psf", sky.PSF, "-o", f"{scratch}/{n}", env=env).seconds
            for n in range(4)
        )
    print(f"One image of 128 x 128: {min(later):.1f} s; {first:.0f} s with the first compilation")
