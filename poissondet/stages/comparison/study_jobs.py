"""The comparison of methods, as a list of independent jobs."""

import zlib
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from poissondet.science.candidates.methods import METHODS
from poissondet.science.comparison import studies
from poissondet.stages.comparison.blank_fields import peak_null

DECADES = (0.001, 0.01, 0.1, 1.0, 10.0)
HALF_DECADES = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
ONE_BAND_METHODS = ("box", "linear", "cash_fixed")


class StudyJob(NamedTuple):
    study: str
    measure: Callable[..., list[studies.Row]]
    parameters: dict[str, Any]

    def run(self, seed: int, draws: int) -> list[studies.Row]:
        """The random numbers follow from the seed and the job alone, wherever it runs."""
        stream = zlib.crc32(repr((self.study, self.parameters)).encode())
        return self.measure(np.random.default_rng([seed, stream]), draws, **self.parameters)


def _grid(study: str, measure: Callable[..., list[studies.Row]], **axes: Any) -> list[StudyJob]:
    points = product(*axes.values())
    return [StudyJob(study, measure, dict(zip(axes, point, strict=True))) for point in points]


def all_jobs() -> list[StudyJob]:
    """The longest come first, so that no worker is left with one at the end."""
    five = {"method": METHODS, "background": HALF_DECADES, "bands": [5]}
    return [
        *_grid("peak_null", peak_null, background=DECADES[1:]),
        *_grid(
            "map_null",
            studies.map_null,
            method=["cash_free", "eboxdetect", "boxcash"],
            background=DECADES,
            bands=[5],
        ),
        *_grid(
            "map_null",
            studies.map_null,
            method=["cash_fixed", "linear", "boxcash"],
            background=DECADES,
            bands=[1],
        ),
        *_grid("five_bands", studies.sensitivity, **five),
        *_grid("hard_spectrum", studies.sensitivity, **five, hard=[True]),
        *_grid("mean_statistic", studies.mean_statistic, background=DECADES),
        *_grid("amplitudes", studies.amplitudes, background=[1.0], amplitude=[3.0]),
        *_grid("one_band", studies.sensitivity, method=ONE_BAND_METHODS, background=HALF_DECADES),
        *_grid(
            "patch_size",
            studies.sensitivity,
            method=ONE_BAND_METHODS,
            background=DECADES[2:],
            half_width=range(8),
        ),
    ]
