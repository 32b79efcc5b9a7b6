"""One field from files to products on one core, stage by stage.

python -m benchmarks.field [xmm|crowded|erosita]
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks import sky
from benchmarks.timing import peak_memory_gb, seconds
from poissondet.inputs.planning.plan import make_plan
from poissondet.pipeline.field_job import field_job
from poissondet.science.chain.compile_kernels import compile_kernels
from poissondet.science.model.tile_runner import in_turn
from poissondet.settings import Settings
from poissondet.store.stage_records import Measured

XMM_BANDS_KEV = (0.2, 0.5), (0.5, 1), (1, 2), (2, 4.5), (4.5, 12)


def write_image(folder, name, random, exposure, background, places, counts, core_arcsec, cards):
    header = sky.tangent_wcs(exposure.shape).to_header()
    header.update(cards, RA_PNT=150.0, DEC_PNT=2.0)
    sources = sky.draw(random, exposure.shape, 0, places, counts, core_arcsec=core_arcsec)
    image = random.poisson(background) + random.binomial(sources, exposure / exposure.max())
    fits.writeto(folder / f"{name}_counts.fits.gz", image.astype("i4"), header)
    fits.writeto(folder / f"{name}_exposure.fits.gz", exposure.astype("f4"), header)
    return f"field,{name}_counts.fits.gz,{name}_exposure.fits.gz"


def xmm(folder, random):
    """Three vignetted cameras with chip gaps in five bands, and 100 sources."""
    y, x = np.mgrid[:648, :648] - 323.5
    off_axis = np.hypot(x, y) / 220
    radius, angle = 215 * np.sqrt(random.random(100)), random.uniform(0, 7, 100)
    places = 323.5 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    counts = 60 * np.linspace(0.01, 1, 100) ** -1.1
    for camera, share, roll in (("EPN", 0.6, 0.3), ("EMOS1", 0.2, 1.0), ("EMOS2", 0.2, 2.0)):
        live = (off_axis < 1) & ((x * np.cos(roll) + y * np.sin(roll) + 40) % 110 > 2)
        for number, (low, high) in enumerate(XMM_BANDS_KEV):
            vignetting = live / (1 + (1.6 + 0.1 * number) * off_axis**2)
            background = share * 0.4 * (0.6 * vignetting + 0.4 * live)
            cards = {"TELESCOP": "XMM", "INSTRUME": camera, "FILTER": "Thin1"}
            row = write_image(
                folder,
                f"{camera}{number}",
                random,
                2e4 * vignetting,
                background,
                places,
                counts * share / 5,
                5.5,
                cards,
            )
            yield f"{row},{low},{high}"


def crowded(folder, random):
    """One image of 600 x 600 pixels with 5,000 sources of 30 counts or more, N(>S) ∝ S^-1.5."""
    exposure = np.full((600, 600), 2e4)
    places, counts = random.uniform(0, 600, (5000, 2)), 30 * np.linspace(2e-4, 1, 5000) ** (-2 / 3)
    cards = {"TELESCOP": "XMM", "INSTRUME": "EPN", "FILTER": "Thin1"}
    background = np.full(exposure.shape, 0.3)
    yield (
        write_image(folder, "pn", random, exposure, background, places, counts, 5.5, cards)
        + ",0.5,2"
    )


def erosita(folder, random):
    """Three bands of 3240 x 3240 pixels at 0.01 counts each, and 500 sources."""
    exposure = 200 + 20 * np.sin(np.indices((3240, 3240)).sum(axis=0) / 700)
    places, counts = random.uniform(0, 3240, (500, 2)), 20 * np.linspace(0.002, 1, 500) ** -0.8
    for number, (low, high) in enumerate(((0.2, 0.6), (0.6, 2.3), (2.3, 5))):
        cards = {"TELESCOP": "eROSITA"}
        row = write_image(
            folder,
            str(number),
            random,
            exposure,
            exposure * 0.01 / 200,
            places,
            counts / 3,
            9,
            cards,
        )
        yield f"{row},{low},{high}"


def write_manifest(folder, rows):
    path = folder / "manifest.csv"
    path.write_text("\n".join(["field,counts,exposure,e_min_kev,e_max_kev", *rows]))
    return path


def time_stages(manifest, output):
    settings = Settings()
    job = field_job(make_plan([str(manifest)], settings).fields[0], str(output), settings)
    times = {}
    for stage in job.stages:
        start = time.process_time()
        if record := stage.work(job.store, in_turn):
            job.store.write_record(record)
        times[stage.name] = time.process_time() - start
    return times, job.store.read_record(Measured).n_detections


def read_with_astropy(folder):
    return [fits.getdata(path).sum() for path in folder.glob("*.gz")]


def measure(make, repeats):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        manifest = write_manifest(folder, make(folder, np.random.default_rng(0)))
        runs, reading = [], np.inf
        for n in range(repeats):  # They take turns, so that a drift of the machine hits both.
            runs.append(time_stages(manifest, folder / f"out{n}"))
            reading = min(reading, seconds(partial(read_with_astropy, folder), 1))
        times, n_detections = min(runs, key=lambda run: sum(run[0].values()))
        sizes = [path.stat().st_size for path in (folder / "out0").rglob("*") if path.is_file()]
    total = sum(times.values())
    print(f"{make.__name__}: {total:.2f} s, {total / reading:.1f} x astropy's {reading:.2f} s")
    print("  " + ", ".join(f"{name} {value:.2f} s" for name, value in times.items()))
    print(f"  a worker's first field: {sum(runs[0][0].values()):.2f} s")
    print(f"  {n_detections} detections; {len(sizes)} files of {sum(sizes) / 1e6:.1f} MB")
    print(f"  peak memory {peak_memory_gb():.2f} GB")


if __name__ == "__main__":
    compile_kernels()
    for name in sys.argv[1:] or ("xmm", "crowded", "erosita"):
        measure(*{"xmm": (xmm, 6), "crowded": (crowded, 2), "erosita": (erosita, 1)}[name])
