"""How well the fit recovers known sources, on an estimated background of 0.3 counts a pixel.

python -m benchmarks.fits
"""

import numpy as np

from benchmarks import sky

BACKGROUND = 0.3


def point_sources(counts, n_side, seed=1, n_images=1):
    random, spacing = np.random.default_rng(seed), 80 if counts > 1000 else 40
    side = n_side * spacing
    places = sky.lattice(random, side, spacing)
    share = 1 / n_images
    images = [
        sky.draw(random, (side, side), BACKGROUND * share, places, counts * share)
        for _ in range(n_images)
    ]
    table = sky.detect(np.array(images))
    found, apart = sky.matches(table, places, 4)
    return {
        "found": len(found) / len(places),
        "rate bias": np.mean(found["RATE"]) / counts - 1,
        "pull width": np.std((found["RATE"] - counts) / found["RATE_ERR"]),
        "inside RADEC_ERR": np.mean(apart * sky.PIXEL_ARCSEC < found["RADEC_ERR"]),
        "extended": np.mean(found["EXT"] > 0),
        "split": np.mean(np.sum(sky.distances(table, places) < 4, axis=1) > 1),
        "flagged": np.mean(found["FLAGS"] > 0),
    }


def undersampled(counts, sigma_px, n_side, seed=5):
    """Points under a Gaussian PSF that is far narrower than a pixel."""
    random, side = np.random.default_rng(seed), n_side * 20
    places, image = sky.lattice(random, side, 20), random.poisson(BACKGROUND, (side, side))
    photons = np.repeat(places, random.poisson(counts, len(places)), axis=0)
    x, y = np.rint(random.normal(photons, sigma_px)).astype(int).T
    np.add.at(image, (y, x), 1)
    table = sky.detect(image, psf=f"gauss:{sigma_px * sky.PIXEL_ARCSEC}")
    found = sky.matches(table, places, 1.2)[0]
    return {
        "found": len(found) / len(places),
        "rate bias": np.mean(found["RATE"]) / counts - 1,
        "extended": np.mean(found["EXT"] > 0),
        "split": np.mean(np.sum(sky.distances(table, places) < 2, axis=1) > 1),
    }


def pairs(counts, apart_px, n_side, seed=2):
    random, side = np.random.default_rng(seed), n_side * 50
    middles = sky.lattice(random, side, 50)
    angle = random.uniform(0, np.pi, len(middles))
    step = apart_px / 2 * np.column_stack([np.cos(angle), np.sin(angle)])
    places = np.concatenate([middles - step, middles + step])
    table = sky.detect(sky.draw(random, (side, side), BACKGROUND, places, counts))
    found, apart = sky.matches(table, places, apart_px / 2)
    return {
        "split in two": np.mean(np.sum(sky.distances(table, middles) < apart_px + 1, axis=1) == 2),
        "pull width": np.std((found["RATE"] - counts) / found["RATE_ERR"]),
        "inside RADEC_ERR": np.mean(apart * sky.PIXEL_ARCSEC < found["RADEC_ERR"]),
    }


def bright_source(core_error, n_trials, seed=3):
    random, results = np.random.default_rng(seed), []
    for _ in range(n_trials):
        place, core_arcsec = 128 + random.random(2), sky.CORE_ARCSEC * (1 + core_error)
        table = sky.detect(
            sky.draw(random, (256, 256), BACKGROUND, place, 1e5, core_arcsec=core_arcsec)
        )
        apart = sky.distances(table, place)[0]
        in_wings = (apart > 1) & (apart < 60)
        one_point = np.sum(apart < 10) == 1 and table["EXT"][0] == 0
        unflagged = np.sum(in_wings & (table["FLAGS"] == 0))
        results.append((one_point, in_wings.sum(), unflagged, table["RATE"][0] / 1e5 - 1))
    names = "one point source", "others within 60 px", "unflagged", "rate bias"
    return dict(zip(names, np.mean(results, axis=0), strict=True))


def extended_sources(counts, radius_px, n_side, seed=4):
    random, side = np.random.default_rng(seed), n_side * 160
    places = sky.lattice(random, side, 160)
    table = sky.detect(
        sky.draw(random, (side, side), BACKGROUND, places, counts, extent_px=radius_px)
    )
    found = sky.matches(table[table["EXT"] > 0], places, radius_px + 1)[0]
    truth = radius_px * sky.PIXEL_ARCSEC
    return {
        "found extended": len(found) / len(places),
        "radius bias": np.mean(found["EXT"]) / truth - 1,
        "radius pull width": np.std((found["EXT"] - truth) / found["EXT_ERR"]),
        "rate bias": np.mean(found["RATE"]) / counts - 1,
        "rate pull width": np.std((found["RATE"] - counts) / found["RATE_ERR"]),
    }


def show(title, figures):
    print(f"{title:36}", ", ".join(f"{name} {value:.3f}" for name, value in figures.items()))


if __name__ == "__main__":
    for counts in (15, 150, 300, 5000):
        show(f"{counts} counts", point_sources(counts, 40 if counts < 1000 else 30))
    show("150 counts in five images", point_sources(150, 30, n_images=5))
    for sigma_px in (0.15, 0.08):
        for counts in (150, 3000):
            show(f"{counts} counts, σ of {sigma_px} px", undersampled(counts, sigma_px, 30))
    for apart_px in (2, 3, 6):
        show(f"pairs of 300, {apart_px} px apart", pairs(300, apart_px, 20))
    for core_error in (0, -0.1, 0.1):
        show(f"100,000 counts, core {core_error:+.0%}", bright_source(core_error, 30))
    for counts, radius_px in ((1000, 2), (1000, 5), (1000, 10), (1000, 15), (150, 6)):
        show(
            f"{counts} counts, core radius {radius_px} px", extended_sources(counts, radius_px, 10)
        )
