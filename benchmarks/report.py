"""What the report adds to a run, and how soon it opens in Chromium.

python -m benchmarks.report [cost|opening]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

import poissondet
from benchmarks import field
from benchmarks.timing import seconds
from poissondet.products.field_sensitivity import StoredMaps
from poissondet.products.mock_survey import write_mock_survey
from poissondet.products.report.field_view import write_field_view
from poissondet.products.report.page import write_report
from poissondet.science.chain.compile_kernels import compile_kernels
from poissondet.science.model.tiles import Box
from poissondet.stages.field.open_field import open_finished
from poissondet.store.field_store import FieldStore
from poissondet.store.stage_records import Measured
from tests.products.report.browser import chromium, opened

N_FIELDS, SOURCES_PER_FIELD = 10_000, 100


def cost(folder):
    """Of one XMM field: its stored model and its view.js, beside all its stages."""
    rows = [
        "field,counts,exposure,e_min_kev,e_max_kev",
        *field.xmm(folder, np.random.default_rng(0)),
    ]
    (folder / "manifest.csv").write_text("\n".join(rows))
    compile_kernels()
    runs = [field.time_stages(folder / "manifest.csv", folder / f"out{n}")[0] for n in range(2)]
    whole = min(sum(times.values()) for times in runs)

    store = FieldStore(str(folder / "out0"), "field")
    measured, detections = store.read_record(Measured), store.read_table("detections")
    whole_grid = Box.whole(measured.grid.shape)
    [tile] = open_finished(store).each_tile("model", lambda tile: tile)

    def store_model():
        picture = tile.scene.picture(tile.scene.model_image(tile.sources))
        store.write("model_picture", ("y", "x"), picture)

    model, view = (
        seconds(store_model),
        seconds(lambda: write_field_view(StoredMaps(store, whole_grid), measured, detections)),
    )
    size_kb = (folder / "out0/fields/field/view.js").stat().st_size / 1e3
    print(f"One XMM field takes {whole:.2f} s: its model {model:.3f} s, its view {view:.3f} s")
    print(f"  which is {(model + view) / whole:.1%}; view.js has {size_kb:.0f} kB")


def multiply(output):
    """Make the tables of a run of one field into those of many fields all over the sky."""
    rng, names = np.random.default_rng(0), [f"{n:010}" for n in range(N_FIELDS)]
    fields = Table.read(output / "fields.ecsv")[np.zeros(N_FIELDS, int)]
    for name in names:
        (output / "fields" / name).mkdir()
        os.link(output / f"fields/{fields['FIELD'][0]}/view.js", output / f"fields/{name}/view.js")
    fields["FIELD"], fields["N_DET"] = names, SOURCES_PER_FIELD
    fields["RA"] = rng.uniform(0, 360, N_FIELDS)
    fields["DEC"] = np.degrees(np.arcsin(rng.uniform(-1, 1, N_FIELDS)))
    size = fields.meta["n_sources"] = N_FIELDS * SOURCES_PER_FIELD
    fields.write(output / "fields.ecsv", overwrite=True)
    for name in ("catalog.fits", "detections.fits"):
        table = Table.read(output / name, mask_invalid=False)
        table = table[rng.integers(len(table), size=size)]
        table["SRC_ID"] = table["DET_ID"] = np.arange(1, size + 1)
        for column in ("RA", "DEC"):
            table[column] = np.repeat(fields[column], SOURCES_PER_FIELD) + rng.normal(0, 0.1, size)
        for column in ("DET_ML", "RATE", "FLUX"):
            table[column] *= rng.lognormal(0, 0.3, size)
        if "NAME" in table.columns:
            table["NAME"] = np.strings.add(b"PDET J", rng.integers(1e14, 1e15, size).astype("S15"))
        table.write(output / name, overwrite=True)


def opening(folder):
    mock = write_mock_survey(folder / "mock", fields=1, size_px=648, density_per_deg2=400)
    poissondet.run(mock.manifest, folder / "out", workers=1, progress=False)
    print(f"The page of one field: {seconds(lambda: write_report(str(folder / 'out')), 2):.2f} s")
    multiply(folder / "out")
    writing = seconds(lambda: write_report(str(folder / "out")), 1)
    size_mb = (folder / "out/report.html").stat().st_size / 1e6
    print(f"{N_FIELDS:,} fields: the page takes {writing:.1f} s to write, and has {size_mb:.1f} MB")
    with chromium() as browser:
        for _ in range(2):
            with opened(browser, folder / "out", state="opened") as page:
                drawn = page.evaluate("performance.getEntriesByName('opened')[0].startTime")
                page.wait_for_function("document.body.dataset.state == 'complete'")
                listed = page.evaluate("performance.getEntriesByName('complete')[0].startTime")
                start = time.perf_counter()
                page.fill("#source-search", "150 2")
                page.wait_for_selector("#source-heads :text('Distance')")
                searched = time.perf_counter() - start
            print(
                f"  the first field is shown after {drawn / 1e3:.2f} s, and all sources after "
                f"{listed / 1e3:.1f} s; a search by position takes {searched:.1f} s"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("cost", "opening"):
        with tempfile.TemporaryDirectory() as scratch:
            {"cost": cost, "opening": opening}[part](Path(scratch))
