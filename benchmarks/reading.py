"""Time and memory of reading: an XMM field, one large image, and plans of 10,000 fields."""

import gzip
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks.timing import peak_memory_gb
from benchmarks.timing import seconds as cpu_seconds
from poissondet.inputs.loading.load_field import open_field
from poissondet.inputs.planning.plan import make_plan
from poissondet.science.geometry.grid import Grid
from poissondet.settings import Settings

CAMERAS = {"PNS003": "EPN", "M1S001": "EMOS1", "M2S002": "EMOS2"}
EDGES_EV = (200, 500, 1000, 2000, 4500, 12000)
N_FIELDS = 10_000
LARGE_SIDE_PX = 10_000


def header_of(side_px):
    return fits.Header.fromstring(Grid.tangent(150, 2, 4, (side_px, side_px)).header)


def write_xmm_field(folder):
    rng = np.random.default_rng(0)
    y, x = np.indices((648, 648)) - 323.7
    vignetted = 2e4 * np.exp(-np.hypot(x, y) / 200) * (np.hypot(x, y) < 215) * (x % 60 > 2)
    header = header_of(648)
    header.update({f"CARD{n}": n for n in range(200)}, TELESCOP="XMM", FILTER="Thin1", DSTYP1="PI")
    for part, camera in CAMERAS.items():
        for band in range(1, 6):
            header.update(INSTRUME=camera, DSVAL1=f"{EDGES_EV[band - 1]}:{EDGES_EV[band]}")
            planes = {
                "IMAGE_": rng.poisson(vignetted / 5e4).astype("i4"),
                "EXPMAP": vignetted.astype("f4"),
            }
            for kind, values in planes.items():
                with gzip.open(folder / f"P0123456789{part}{kind}{band}000.FTZ", "wb", 6) as file:
                    fits.writeto(file, values, header)


def read_all(source, settings):
    (spec,) = make_plan([str(source)], settings).fields
    with open_field(spec, settings) as field:
        return sum(strip[0].size for image in field.images for strip in image.strips(1024))


def read_with_astropy(folder, with_wcs):
    for path in folder.iterdir():
        with fits.open(path) as hdus, warnings.catch_warnings(action="ignore"):
            hdus[0].data.astype(np.float32)
            if with_wcs:
                WCS(hdus[0].header)


def write_large(path, mean):
    header = fits.PrimaryHDU(np.zeros((1, 1)), header_of(LARGE_SIDE_PX)).header
    header.update(NAXIS1=LARGE_SIDE_PX, NAXIS2=LARGE_SIDE_PX, BUNIT="s", EXPOSURE=1.0)
    rng = np.random.default_rng(0)
    with gzip.open(path, "wb", 1) as file:
        file.write(header.tostring().encode())
        for _ in range(LARGE_SIDE_PX // 100):
            shape = (100, LARGE_SIDE_PX)
            file.write(
                (rng.poisson(mean, shape) if mean else np.ones(shape)).astype(">f8").tobytes()
            )
        file.write(bytes(-8 * LARGE_SIDE_PX**2 % 2880))


def measure_large(counts, exposure):
    seconds = cpu_seconds(lambda: read_all(counts, Settings(psf="gauss:5", exposure=exposure)), 1)
    return seconds, peak_memory_gb()


def main():
    with tempfile.TemporaryDirectory() as name:
        field, archive = Path(name, "field"), Path(name, "archive")
        field.mkdir(), archive.mkdir()
        write_xmm_field(field)
        first = cpu_seconds(lambda: read_all(field, Settings()), 1)
        ours = cpu_seconds(lambda: read_all(field, Settings()), 5)
        bare, full = (
            cpu_seconds(lambda w=w: read_with_astropy(field, w), 5) for w in (False, True)
        )
        print(f"XMM field, 30 gzipped files: {ours:.3f} s ({first:.2f} s for a worker's first)")
        print(f"  astropy: {bare:.3f} s for the pixels alone, {full:.3f} s with each WCS")

        counts, exposure = Path(name, "large.fits.gz"), Path(name, "exposure.fits.gz")
        write_large(counts, 0.05), write_large(exposure, None)
        for label, given in (("with", str(exposure)), ("without", None)):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                seconds, gigabytes = fresh.submit(measure_large, counts, given).result()
            print(
                f"10,000² float64, gzipped, {label} exposure: {seconds:.1f} s, {gigabytes:.2f} GB"
            )

        rows = (f"{n},{n}/{k}.fits,{n}/e{k}.fits,pn" for n in range(N_FIELDS) for k in range(15))
        Path(name, "m.csv").write_text("field,counts,exposure,psf\n" + "\n".join(rows))
        seconds = cpu_seconds(lambda: make_plan([f"{name}/m.csv"], Settings()), 1)
        print(f"Plan of a manifest, {N_FIELDS:,} fields of 15 images: {seconds:.1f} s")
        names = [path.name[11:] for path in field.iterdir()]
        for n in range(N_FIELDS // 10):
            for each in names:
                (archive / f"P{n:010}{each}").touch()
        seconds = cpu_seconds(lambda: make_plan([str(archive)], Settings()), 1)
        print(f"Plan of a folder, {N_FIELDS // 10:,} XMM fields of 30 files: {seconds:.1f} s")


if __name__ == "__main__":
    main()
