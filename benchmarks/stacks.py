"""What a stack of eight visits finds, and how its time grows with the number of visits.

python -m benchmarks.stacks [depth|time]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

import poissondet
from benchmarks import visits
from poissondet.store.checkpoints import Checkpoints
from poissondet.store.output_folder import open_folder, stored_fields
from poissondet.store.stage_records import Measured

MATCH_PX = 3


def run(folder, manifest, **settings):
    poissondet.run(manifest, folder / "out", progress=False, **settings)
    return Table.read(folder / "out/detections.fits"), Table.read(folder / "out/fields.ecsv")


def depth(folder, side=900):
    random = np.random.default_rng(1)
    sources = visits.sky_lattice(random, side, 30)
    counts = np.full((8, len(sources)), 8.0)
    flares = np.arange(len(sources)) % 10 == 0
    counts[:, flares] = 0
    counts[3, flares] = 40
    manifest = visits.write_visits(folder, random, side, sources, counts)
    apart = visits.nearest(run(folder, manifest)[0], sources)[1]
    print(f"8 counts a visit, visits apart: {np.mean(apart[~flares] < MATCH_PX):.3f} found")
    table = run(folder, manifest, stack=True)[0]
    index, apart = visits.nearest(table, sources)
    found, variable = apart < MATCH_PX, np.asarray(table["VARIABLE"][index])
    print(f"8 counts a visit, stacked: {found[~flares].mean():.3f} of {np.sum(~flares)} found")
    print(f"  marked variable: {variable[found & ~flares].mean():.3f}")
    rates = table["RATE"][index][found & ~flares] * visits.EXPOSURE_S
    print(f"  rate bias: {np.mean(rates) / 8 - 1:+.3f}")
    print(f"40 counts in one visit: {found[flares].mean():.3f} found")
    print(f"  marked variable: {variable[found & flares].mean():.3f}")


def selection(folder, side=900):
    random = np.random.default_rng(2)
    sources = visits.sky_lattice(random, side, 24)
    state = random.bit_generator.state
    table, fields = run(
        folder,
        visits.write_visits(folder, random, side, sources, np.zeros((8, len(sources)))),
        stack=True,
    )
    print(f"blank stack: {len(table)} detections, N_FALSE {fields['N_FALSE'].sum():.1f}")
    [store] = open_folder(folder / "out").stores()
    measured = store.read_record(Measured)
    x, y = np.rint(measured.grid.to_pixel(sources.ra.deg, sources.dec.deg)).astype(int)
    ratios = np.resize((0.5, 1, 1.5, 2), len(sources))
    counts = np.tile(ratios * store.read("sensitivity")[y, x] * visits.EXPOSURE_S, (8, 1))
    random.bit_generator.state = state
    table = run(folder, visits.write_visits(folder, random, side, sources, counts), stack=True)[0]
    found = visits.nearest(table, sources)[1] < 4
    for ratio in (0.5, 1, 1.5, 2):
        predicted = measured.detection_curve(ratio)
        share = found[ratios == ratio].mean()
        print(f"  {ratio} x limit: found {share:.2f}, predicted {predicted:.2f}")


def timing(folder, side=256):
    for n_visits in (2, 10, 100):
        random, place = np.random.default_rng(3), folder / str(n_visits)
        sources = visits.sky_lattice(random, side, 30)
        counts = np.tile(np.geomspace(5, 300, len(sources)), (n_visits, 1))
        run(place, visits.write_visits(place, random, side, sources, counts), stack=True, workers=1)
        seconds = {
            store.name: Checkpoints(store).seconds for store in stored_fields(str(place / "out"))
        }
        joint = sum(value for name, value in seconds.items() if name.startswith("stack"))
        print(
            f"{n_visits:3} visits: joint fit {joint:.2f} s, in all {sum(seconds.values()):.2f} s, "
            f"{sum(seconds.values()) / n_visits:.3f} s a visit"
        )


if __name__ == "__main__":
    studies = {"depth": (depth, selection), "time": (timing,)}
    for name in sys.argv[1:] or studies:
        for study in studies[name]:
            with tempfile.TemporaryDirectory() as scratch:
                study(Path(scratch))
