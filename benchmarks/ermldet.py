"""Rates against eSASS's own list for a pointed eROSITA field: python -m benchmarks.ermldet [PLOT]

It reads erosita-pointed in the folder POISSONDET_TEST_DATA, and draws docs/figures/ermldet.png.
"""

import os
import sys
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from matplotlib.figure import Figure

import poissondet
from poissondet.columns.flags import Flag
from poissondet.products.figures.style import BLUE, GREY, ORANGE, report_style

AXIS_PX, PIXEL_ARCMIN = (1539, 1767), 4 / 60
INNER_ARCMIN, LEAST_DET_LIKE, MATCH_ARCSEC = 20, 20, 20


def runs(folder):
    alone = {"counts": folder / "Image_021.fits.gz", "exposure": folder / "ExposureMap_021.fits.gz"}
    yield "The folder, with eSASS's PSF map and background", poissondet.detect(folder)
    yield "The image and the exposure alone", poissondet.detect(**alone)


def compare(folder, table):
    """A row for each of ermldet's sources that has a detection near it."""
    listed = Table.read(folder / "ermldet_left_half.csv")
    theirs, ours = (SkyCoord(each["RA"], each["DEC"], unit="deg") for each in (listed, table))
    index, apart, _ = theirs.match_to_catalog_sky(ours)
    listed["FOUND"], listed["RATE"] = apart.arcsec < MATCH_ARCSEC, table["RATE"][index].data
    listed["HOT_PIXEL"] = listed["FOUND"] & (table["FLAGS"][index] & Flag.TOO_SHARP > 0)
    listed["EXTENDED"] = listed["FOUND"] & (table["EXT"][index] > 0)
    offsets = listed["X_IMA"] - AXIS_PX[0], listed["Y_IMA"] - AXIS_PX[1]
    listed["OFF_AXIS"] = PIXEL_ARCMIN * np.hypot(*offsets)
    return listed


def strong_points(listed):
    return listed[listed["FOUND"] & (listed["DET_LIKE"] > LEAST_DET_LIKE) & (listed["EXT"] == 0)]


def median_ratios(listed):
    """Inside and beyond `INNER_ARCMIN`: the median rate over ermldet's, and the number."""
    rows = strong_points(listed)
    ratio, is_inner = np.array(rows["RATE"] / rows["ML_RATE"]), rows["OFF_AXIS"] < INNER_ARCMIN
    return [(float(np.median(ratio[part])), int(part.sum())) for part in (is_inner, ~is_inner)]


def main(folder, plot):
    with report_style():
        figure = Figure((7, 3.8), layout="constrained")
        axes = figure.add_subplot(xlim=(0, 32), ylim=(0.6, 1.5))
        axes.set(xlabel="Angle from the optical axis (arcmin)", ylabel="Rate over ermldet's")
        axes.axhline(1, color=GREY, linewidth=0.8)
        for (name, table), colour, marker in zip(runs(folder), (BLUE, ORANGE), "os", strict=True):
            listed = compare(folder, table)
            rows, medians = strong_points(listed), median_ratios(listed)
            sizes = 6 * np.log(rows["DET_LIKE"] / 10)
            ratios = rows["RATE"] / rows["ML_RATE"]
            axes.scatter(
                rows["OFF_AXIS"], ratios, sizes, colour, marker=marker, label=name, alpha=0.8
            )
            axes.stairs(
                [value for value, _ in medians], [0, INNER_ARCMIN, 32], baseline=None, color=colour
            )
            strong = listed[(listed["DET_LIKE"] > LEAST_DET_LIKE) & (listed["EXT"] == 0)]
            print(
                f"{name}: {len(rows)} of {len(strong)} found, {rows['EXTENDED'].sum()} extended; "
                f"median ratios {medians}; {listed['HOT_PIXEL'].sum()} flagged as hot pixels"
            )
        axes.legend(loc="upper left")
        figure.savefig(plot, dpi=110)


if __name__ == "__main__":
    default = Path(__file__).parents[1] / "docs/figures/ermldet.png"
    main(
        Path(os.environ["POISSONDET_TEST_DATA"], "erosita-pointed"), (sys.argv[1:] or [default])[0]
    )
