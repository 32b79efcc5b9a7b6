"""Where simulated sources go, which of them count as found, and what that says of a survey."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from poissondet.common.records import Columns, Record, detection_places
from poissondet.common.typing import Doubles

RATIOS = {0.5: 3, 1.0: 3, 1.5: 3, 2.0: 3, 4.0: 1, 10.0: 1}
"""Multiples of the local limit, and how often each is drawn. Bright sources scatter little."""
SOURCES_PER_FAINT = sum(RATIOS.values()) / max(RATIOS.values())

MATCH_HALF_LIGHT_RADII = 1.5
"""About three times the position error of a detection at the threshold."""
CLEAR_MATCH_RADII = 2.0
"""A real detection would have to move by a whole matching radius to pass for a simulated source."""
SPACING_HALF_LIGHT_RADII, SPACING_CORE_RADII = 16.0, 24.0
"""The sources that go unfound raise the estimated background, as real ones do. At the sum of these
spacings that takes about 1% off a point's rate, and 3% off an extended source's."""
_JITTER = 1 / 16
"""Of the spacing: a half-light radius, so that the lattice cannot beat with the pixels."""


class Outcome(Record):
    """What the pipeline made of one copy of a field."""

    n_detections: int
    n_extended: int = 0
    ratios: tuple[float, ...]
    """Of each simulated source to its local limit. A blank copy has none."""
    rate_ratios: tuple[float | None, ...]
    """Measured over true rate; None for a source that was not found."""
    called_extended: tuple[bool, ...] = ()


def jittered_lattice(
    rng: np.random.Generator, shape: tuple[int, int], spacing_px: float
) -> Doubles:
    """(n, 2) x and y on a shifted and jittered lattice, so that every place is equally likely.

    Throwing darts until none fits would favour the edges of the footprint.
    """
    y, x = (np.arange(-1, size / spacing_px + 1) + rng.random() for size in shape)
    nodes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    places = (nodes + rng.uniform(-_JITTER, _JITTER, nodes.shape)) * spacing_px - 0.5
    return places[np.all((places > -0.5) & (places < np.array(shape[::-1]) - 0.5), axis=1)]


def draw_ratios(rng: np.random.Generator, n_sources: int) -> Doubles:
    """Multiples of the limit in random order, as nearly in their due numbers as can be."""
    cycle = rng.permutation(np.repeat(list(RATIOS), list(RATIOS.values())))
    return rng.permutation(np.resize(cycle, n_sources))


def is_clear(
    places: Doubles, match_radii: Doubles, real: Doubles, core_radii: Doubles
) -> NDArray[np.bool_]:
    """Whether no real detection could be taken for a source at each place. All in pixels."""
    reach, extended = CLEAR_MATCH_RADII * match_radii, core_radii > 0
    clear = cKDTree(real).query(places)[0] > reach
    for centre, core in zip(real[extended], core_radii[extended], strict=True):
        clear &= np.hypot(*(places - centre).T) > reach + core
    return clear


def match(sources: Columns, detections: Columns) -> Outcome:
    """`sources` have X, Y, MATCH_RADIUS, RATIO and LIMIT. Each takes the nearest detection."""
    places = np.column_stack([sources["X"], sources["Y"]])
    distance, nearest = cKDTree(detection_places(detections)).query(places)
    measured = np.append(detections["RATE"], np.nan)[nearest]
    rate_ratios = measured / (sources["RATIO"] * sources["LIMIT"])
    found = distance <= sources["MATCH_RADIUS"]
    return Outcome(
        n_detections=len(detections["RATE"]),
        n_extended=int(np.sum(detections["EXT"] > 0)),
        ratios=sources["RATIO"].tolist(),
        called_extended=(found & (np.append(detections["EXT"], 0)[nearest] > 0)).tolist(),
        rate_ratios=[
            value if near else None for value, near in zip(rate_ratios, found, strict=True)
        ],
    )


def blank_row(outcomes: Sequence[Outcome], n_predicted: float) -> dict[str, float]:
    n_found = sum(outcome.n_detections for outcome in outcomes)
    return {
        "RATIO": 0,
        "N_COPIES": len(outcomes),
        "N_INJECTED": 0,
        "N_FOUND": n_found,
        # Half the width of the 1-sigma score interval, which is not zero where nothing was seen.
        "N_FOUND_ERR": np.sqrt(n_found + 0.25),
        "N_PREDICTED": n_predicted,
        "N_EXTENDED": sum(outcome.n_extended for outcome in outcomes),
    }


def source_rows(
    outcomes: Sequence[Outcome], chances: Doubles, chances_extended: Doubles | None = None
) -> list[dict[str, float]]:
    """A row for each ratio. The chances are those predicted, for all the sources in turn."""
    ratios = np.concatenate([outcome.ratios for outcome in outcomes])
    rate_ratios = np.concatenate([np.array(outcome.rate_ratios, float) for outcome in outcomes])
    rows = []
    for ratio in np.unique(ratios).tolist():
        own = ratios == ratio
        rows.append(
            {"RATIO": ratio, "N_COPIES": len(outcomes)} | _recovery(rate_ratios[own], chances[own])
        )
        if chances_extended is not None:
            extended = np.concatenate([outcome.called_extended for outcome in outcomes])
            rows[-1]["N_EXTENDED"] = extended[own].sum()
            rows[-1]["N_EXTENDED_PREDICTED"] = chances_extended[own].sum()
    return rows


def _recovery(rate_ratios: Doubles, chances: Doubles) -> dict[str, float]:
    found, n = rate_ratios[np.isfinite(rate_ratios)], len(rate_ratios)
    error = np.sqrt(len(found) * (1 - len(found) / n) + 0.25) / (n + 1)  # Wilson's, at 1 sigma
    row = {
        "N_INJECTED": n,
        "N_FOUND": len(found),
        "N_FOUND_ERR": n * error,
        "N_PREDICTED": chances.sum(),
        "COMPLETENESS": len(found) / n,
        "COMPLETENESS_ERR": error,
        "COMPLETENESS_PREDICTED": chances.mean(),
    }
    if len(found) >= 5:
        # The count of values below the true median is binomial; these span ±2 sigma of it.
        low, median, high = np.quantile(found, 0.5 + np.array([-1, 0, 1]) / np.sqrt(len(found)))
        row |= {"FLUX_BIAS": median - 1, "FLUX_BIAS_ERR": (high - low) / 4}
    return row
