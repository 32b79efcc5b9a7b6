"""Two XMM fields with stray light, steps and a streak, against 4XMM's screened detections.

python -m benchmarks.real_skies [PREFIX]

It reads the folder that POISSONDET_TEST_DATA names. With PREFIX it also saves a picture of each.
"""

import os
import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.path import Path as Polygon
from threadpoolctl import threadpool_limits

import poissondet
from benchmarks import sky

FIELDS = ("xmm-stray-light", "xmm-mosaic")
MATCH_PX = 3


def detect(folder):
    return poissondet.detect(next(folder.glob("*IMAGE8000.fits*")), return_maps=True)


def screened(folder):
    """The polygons in which 4XMM's screeners marked spurious detections, and its points outside."""
    text = next(folder.glob("*_poly.reg")).read_text()

    def shapes(name):
        return [np.array(each.split(","), float) for each in re.findall(rf"{name}\((.*?)\)", text)]

    polygons = [Polygon(corners.reshape(-1, 2) - 1) for corners in shapes("polygon")]
    points = np.array(shapes("circle"))[:, :2] - 1
    return polygons, points[~inside(polygons, points)]


def inside(polygons, places):
    return np.any([polygon.contains_points(places) for polygon in polygons], axis=0)


def compare(folder, table):
    polygons, points = screened(folder)
    in_polygons = inside(polygons, np.column_stack([table["X_IMA"], table["Y_IMA"]]) - 1)
    trusted = table["QUALITY"] <= 1
    return {
        "rows": len(table),
        "trusted": int(trusted.sum()),
        "rows in the polygons": int(in_polygons.sum()),
        "trusted in the polygons": int(np.sum(in_polygons & trusted)),
        "4XMM's points outside": len(points),
        "of those, trusted": len(sky.matches(table[trusted], points, MATCH_PX)[0]),
    }


if __name__ == "__main__":
    threadpool_limits(1, "blas")  # As on a worker, since the last digits matter here.
    for name in FIELDS:
        folder = Path(os.environ["POISSONDET_TEST_DATA"], name)
        table, maps = detect(folder)
        print(name, compare(folder, table))
        if sys.argv[1:]:
            maps.plot().savefig(f"{sys.argv[1]}-{name}.png")
