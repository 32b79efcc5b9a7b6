"""The null distribution at the peak stage, from the whole pipeline on fields with no source."""

import numpy as np
from scipy.ndimage import maximum_filter

from poissondet.science.chain.compile_kernels import compile_kernels
from poissondet.science.chain.in_memory import array_field, clean_cubes, find_sources, workspace
from poissondet.science.comparison.studies import PIXEL_ARCSEC, PSF, Row, stamp
from poissondet.science.maps.cash_map import cash_map
from poissondet.science.psf.psf_tables import psf_stamp
from poissondet.science.statistics.det_ml import cash_threshold, map_likelihood
from poissondet.settings import Settings

# With a lower threshold false peaks crowd, and the joint fit merges about one in seven.
LIKELIHOODS = np.arange(4.0, 10.0)
PIXELS_PER_DRAW = 400
"""Scales the blank sky with the draws of the other studies, so that it takes about as long."""
MAX_SIDE_PX = 768
"""Bounds the memory of a field."""
BORDER_PX = 8
"""Two half-widths of a patch, beyond which no fit feels the edge."""


def peak_null(rng: np.random.Generator, draws: int, *, background: float) -> list[Row]:
    """How often U passes each level: on any pixel, on the map's peaks, and after the fit."""
    compile_kernels()
    fields = int(np.ceil(draws * PIXELS_PER_DRAW / MAX_SIDE_PX**2))
    side = int(np.sqrt(draws * PIXELS_PER_DRAW / fields))
    levels = np.array([cash_threshold(likelihood, 3) for likelihood in LIKELIHOODS])
    passed = sum(_count_passes(rng, background, side, levels) for _ in range(fields))
    area, gaussian_f_peaks = fields * side**2, _gaussian_f_peaks()
    return [
        {
            "BACKGROUND": background,
            "DET_ML": likelihood,
            "U": u,
            "MAP": on_map / area,
            "MAP_NOMINAL": float(np.exp(-map_likelihood(u, 1))),
            "MAP_PEAKS": on_peaks / area,
            "FITTED": fitted / area,
            "FITTED_ERR": np.sqrt(max(fitted, 1)) / area,
            "F_PEAKS": np.exp(likelihood) * fitted / area,
            "F_PEAKS_ERR": np.exp(likelihood) * np.sqrt(max(fitted, 1)) / area,
            "F_PEAKS_GAUSSIAN": gaussian_f_peaks,
        }
        for likelihood, u, (on_map, on_peaks, fitted) in zip(
            LIKELIHOODS, levels, np.transpose(passed), strict=True
        )
    ]


def _count_passes(
    rng: np.random.Generator, background: float, side: int, levels: np.ndarray
) -> np.ndarray:
    """(stage, level) numbers from one field, leaving out its border."""
    counts = rng.poisson(background, (side + 2 * BORDER_PX,) * 2)
    statistic, amplitude = cash_map(counts, background, stamp())
    u = np.where(amplitude > 0, statistic, 0)
    inner = (slice(BORDER_PX, -BORDER_PX),) * 2
    is_peak = u == maximum_filter(u, 3)
    settings = Settings(min_likelihood=LIKELIHOODS[0], extended=False)
    cubes = clean_cubes(counts, background, None)
    work = workspace(array_field(cubes, stamp(), settings), cubes, [True])
    found = find_sources(work, settings)[0]
    offsets = np.array([found["X_IMA"], found["Y_IMA"]]) - (counts.shape[0] + 1) / 2
    fitted = np.asarray(found["CASH"])[(abs(offsets) < side / 2).all(axis=0)]
    stages = (u[inner], u[inner][is_peak[inner]], fitted)
    return np.array([[np.sum(values >= level) for level in levels] for values in stages])


def _gaussian_f_peaks() -> float:
    """The limit of f_peaks at many counts, from random-field theory: Σ(∂S/∂x)² / (4π ΣS²)."""
    psf, step_px = stamp(), 0.02
    left, right = (
        psf_stamp(PSF, PIXEL_ARCSEC, len(psf) // 2, (x, 0)) for x in (-step_px / 2, step_px / 2)
    )
    return float(np.sum(((right - left) / step_px) ** 2) / (4 * np.pi * np.sum(psf**2)))
