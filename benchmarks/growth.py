"""Does ten times the work take at most eleven times the time? python -m benchmarks.growth

Each case is one field from files to products on one core. `benchmarks.scaling` grows the fields.
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import field, sky
from poissondet.science.chain.compile_kernels import compile_kernels

ROUNDS = 3


def image(folder, random, side, n_sources):
    exposure, places = np.full((side, side), 1e4), random.uniform(0, side, (n_sources, 2))
    counts = 30 * np.linspace(1e-3, 1, n_sources) ** (-2 / 3)
    level, cards = 0.3 * np.ones_like(exposure), {"TELESCOP": "XMM", "INSTRUME": "EMOS1"}
    yield field.write_image(folder, "a", random, exposure, level, places, counts, 5.5, cards) + ",,"


def events(folder, random, n_events):
    wcs = sky.tangent_wcs((600, 600)).wcs
    columns = [
        fits.Column(
            name,
            "E",
            array=random.uniform(0.5, 600.5, n_events),
            coord_type=wcs.ctype[axis],
            coord_ref_point=wcs.crpix[axis],
            coord_ref_value=wcs.crval[axis],
            coord_inc=wcs.cdelt[axis],
        )
        for axis, name in enumerate("XY")
    ]
    table = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    table.header.update(TELESCOP="XMM", INSTRUME="EMOS1", EXPOSURE=1e4)
    table.writeto(folder / "events.fits")
    yield "field,events.fits,,,"


CASES = {
    "pixels, 1 to 10 million": (image, (1000, 100), (3162, 100)),
    "sources, 500 to 5,000 in 2,000² pixels": (image, (2000, 500), (2000, 5000)),
    "both, from 1 million and 1,000": (image, (1000, 1000), (3162, 10_000)),
    "events, 1 to 10 million": (events, (10**6,), (10**7,)),
}


def seconds(make, sizes):
    """The least time of each size. They take turns, so that a drift of the machine hits both."""
    with tempfile.TemporaryDirectory() as scratch:
        manifests = []
        for number, arguments in enumerate(sizes):
            (folder := Path(scratch, str(number))).mkdir()
            rows = make(folder, np.random.default_rng(0), *arguments)
            manifests.append(field.write_manifest(folder, rows))
        rounds = [
            [sum(field.time_stages(each, each.parent / str(n))[0].values()) for each in manifests]
            for n in range(ROUNDS)
        ]
    return np.min(rounds, axis=0)


if __name__ == "__main__":
    compile_kernels()
    for name, (make, *sizes) in CASES.items():
        short, long = seconds(make, sizes)
        print(f"{name}: {short:.2f} s and {long:.2f} s, {long / short:.1f} times", flush=True)
