"""What self-calibration makes of a wrong PSF: python -m benchmarks.wrong_psf [FIELDS]

Each field is a disc with 50 bright sources, and the model is always `sky.PSF`. The photons are
drawn here, without any of poissondet's own code.
"""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

import poissondet
from benchmarks import sky

SIDE_PX, RADIUS_PX = 440, 205
MIDDLE = (SIDE_PX - 1) / 2
BACKGROUND = 0.1
RINGS = {"inner": (0, 0.5), "middle": (0.5, 0.8), "outer": (0.8, 1)}


class TruePsf(NamedTuple):
    width: float = 1.0
    """Over that of the model, on the axis."""
    edge_ratio: float = 1.0
    """Its tangential axis over its radial one, at the edge. Only the tangential one grows."""
    power: float = 2.0
    """Of the off-axis angle, that this growth follows."""
    slope: float = 1.5


CASES = {
    "right": TruePsf(),
    "25% narrower": TruePsf(0.75),
    "25% wider": TruePsf(1.25),
    "25% narrower, 2:1 at the edge": TruePsf(0.75, 2),
    "25% wider, 2:1 at the edge": TruePsf(1.25, 2),
    "the same, growing linearly": TruePsf(1.25, 2, power=1),
    "fainter wings (slope 1.8)": TruePsf(1.3, slope=1.8),
}


def exposure():
    y, x = np.indices((SIDE_PX, SIDE_PX))
    return (np.hypot(x - MIDDLE, y - MIDDLE) < RADIUS_PX + 12).astype(float)


def scattered(random, n, apart_px=28):
    """Places on the disc, no two of them close."""
    places = []
    while len(places) < n:
        place = RADIUS_PX * np.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
        if all(abs(place - other) > apart_px for other in places):
            places.append(place)
    return np.column_stack([np.real(places), np.imag(places)]) + MIDDLE


def off_axis(places):
    return np.hypot(*(places - MIDDLE).T) / RADIUS_PX


def photons(random, psf, places, counts, extent_px=0):
    """An image of the sources alone, and the number of photons drawn for each."""
    drawn = random.poisson(counts, len(places))
    centres = np.repeat((places - MIDDLE) @ [1, 1j], drawn)
    core = psf.width * sky.CORE_ARCSEC / sky.PIXEL_ARCSEC
    radius = core * np.sqrt((1 - random.random(len(centres))) ** (1 / (1 - psf.slope)) - 1)
    angle = 2 * np.pi * random.random(len(centres))
    ratio = 1 + (psf.edge_ratio - 1) * (np.abs(centres) / RADIUS_PX) ** psf.power
    offsets = radius * (np.cos(angle) + 1j * ratio * np.sin(angle)) * centres / np.abs(centres)
    offsets += sky.king_offsets(random, extent_px, len(centres)) @ [1, 1j]
    edges = np.arange(SIDE_PX + 1) - 0.5 - MIDDLE
    landed = centres + offsets
    return np.histogram2d(landed.imag, landed.real, (edges, edges))[0], drawn


def field(random, psf, counts, n_sources=50):
    places = scattered(random, n_sources)
    image, drawn = photons(random, psf, places, counts)
    return (image + random.poisson(BACKGROUND, image.shape)) * exposure(), places, drawn


def recovered(image, places, drawn, **options):
    """Each source's rate over its photons, and whether it was split or called extended."""
    table = sky.detect(image, exposure=exposure(), **options)
    apart = sky.distances(table, places)
    nearest = table[apart.argmin(axis=1)]
    is_broken = ((apart < 6).sum(axis=1) > 1) | (nearest["EXT"] > 0)
    return np.array(nearest["RATE"]) / drawn, np.array(is_broken), table


def study(psf, n_fields, brightest=3000, seed=0, refinements=(False, True)):
    """For each choice of `refine_psf`: the mean bias in each ring, and the part that is broken."""
    random, rows = np.random.default_rng(seed), {refine: [] for refine in refinements}
    for _ in range(n_fields):
        image, places, drawn = field(random, psf, np.geomspace(300, brightest, 50))
        for refine, found in rows.items():
            ratio, is_broken, _ = recovered(image, places, drawn, refine_psf=refine)
            found.append([off_axis(places), ratio - 1, is_broken])
    return {refine: _summary(np.array(found)) for refine, found in rows.items()}


def _summary(rows):
    angle, bias, is_broken = rows.transpose(1, 0, 2)
    within = {name: (low <= angle) & (angle < high) for name, (low, high) in RINGS.items()}
    by_field = [np.sum(bias * ring, 1) / ring.sum(1).clip(1) for ring in within.values()]
    return {name: bias[ring].mean() for name, ring in within.items()} | {
        "rms of one field's ring": np.sqrt(np.mean(np.square(by_field))),
        "split or extended": is_broken.mean(),
    }


def write_field(folder, name, image, wcs):
    folder.mkdir(exist_ok=True)
    for kind, values in (("img", image.astype(np.int32)), ("exp", exposure())):
        header = wcs.to_header() + fits.Header({"BUNIT": "s"} if kind == "exp" else {})
        fits.writeto(folder / f"{name}_{kind}.fits", values, header)


def completeness(psf, n_copies, seed=0, ratios=(1, 1.5)):
    """Faint sources from the true PSF, added to a field whose PSF was refined by its bright ones.

    For each ratio of their rate to the local limit: the part that is found and trusted, the part
    that `Survey.completeness` predicts, and the number of sources.
    """
    random, wcs = np.random.default_rng(seed), sky.tangent_wcs((SIDE_PX, SIDE_PX))
    image, bright, _ = field(random, psf, np.geomspace(300, 3000, 50))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_field(folder / "in", "field", image, wcs)
        options = {"psf": sky.PSF, "refine_psf": True, "workers": 1, "progress": False}
        poissondet.run(folder / "in", folder / "out", **options)
        survey = poissondet.Survey(folder / "out")
        limits, rows = survey.field(survey.fields["FIELD"][0]).limit_rate, {}
        for ratio in ratios:
            found, predicted = [], []
            for _ in range(n_copies):
                # Closer together, their wings would raise the background that the map was made on.
                places = sky.lattice(random, SIDE_PX, 55) + random.uniform(-25, 25, 2)
                apart = np.linalg.norm(places[:, None] - bright, axis=-1).min(axis=1)
                places = places[(off_axis(places) < 1) & (apart > 10)]
                rates = ratio * limits[tuple(np.rint(places).astype(int).T[::-1])]
                faint = photons(random, psf, places, rates)[0] * exposure()
                table = sky.detect(image + faint, exposure=exposure(), refine_psf=True)
                found += list(sky.distances(table[table["QUALITY"] <= 1], places).min(axis=1) < 6)
                predicted += list(survey.completeness(wcs.pixel_to_world(*places.T), rate=rates))
            rows[ratio] = np.mean(found), np.mean(predicted), len(found)
    return rows


def main(n_fields):
    stretched = [name for name in CASES if name.endswith("2:1 at the edge")]
    for name, brightest in [
        *((name, 3000) for name in CASES),
        *((name, 300) for name in stretched),
    ]:
        for refine, found in study(CASES[name], n_fields, brightest).items():
            figures = ", ".join(f"{key} {100 * value:+.1f}%" for key, value in found.items())
            print(f"{name}, to {brightest}, refine_psf={refine}: {figures}", flush=True)
    for name in stretched:
        for ratio, (found, predicted, n) in completeness(CASES[name], 3 * n_fields).items():
            print(f"{name}, {n} at {ratio} x the limit: {found:.3f} / {predicted:.3f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 6)
