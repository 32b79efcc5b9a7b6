"""Each source's likelihood against its true brightness, rebuilt from its catalogue values."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from poissondet.science.records import Columns
from poissondet.science.survey.area import STEPS_PER_DEX, Ladder
from poissondet.science.survey.runs import Runs
from poissondet.science.survey.sphere import Floats

COLUMNS = ("ASSUMED_RATE", "ASSUMED_RATE_ERR", "ASSUMED_FLUX", "ASSUMED_CASH")
WINDOW = np.arange(-64, 36)
"""The rungs about a source's measured value where its likelihood matters: 0.05 to 5 times it."""
NEAR_ZERO = 1e-12
SURE_EXCESS = 15.0
"""This far above the threshold in DET_ML, no detection is false."""

_SHARES = 1 - np.geomspace(0.999, 1e-9, 200)
_SHAPES = -2 * (np.log1p(-_SHARES) + _SHARES) / _SHARES**2


def windows(measured: Floats) -> tuple[Floats, Floats]:
    """The even rung nearest to each value, and the true values of the window about it."""
    anchors = 2 * np.rint(np.log10(measured) * STEPS_PER_DEX / 2)
    return anchors, np.outer(10 ** (anchors / STEPS_PER_DEX), 10 ** (WINDOW / STEPS_PER_DEX))


def log_likelihoods(detections: Columns, quantity: str, values: Floats, sources: Runs) -> Floats:
    """ln L of each source at each of its own true `values`, from all its detections.

    The fit is taken as n counts of which the source's share is x, so that
    ln L = n ln(1 - x + x t) - n x t, where t is the true value over the measured one. n and x are
    those that give the fit's error and its Cash statistic U, which is 2 ln(L(1) / L(0)).
    It is the fit with the assumed spectrum, since the chance of detection is known for that one.
    """
    measured, cash = detections[f"ASSUMED_{quantity}"], detections["ASSUMED_CASH"]
    significance = detections["ASSUMED_RATE"] / detections["ASSUMED_RATE_ERR"]
    share = np.interp(np.nan_to_num(cash / significance**2), _SHAPES, _SHARES)[:, None]
    square = significance[:, None] ** 2
    ratio = np.pad(values, [(0, 0), (1, 0)])[sources.of_row] / measured[:, None]
    ratio[:, 0] = NEAR_ZERO
    change = share * (ratio - 1)
    logs = square / share**2 * (np.log1p(change) - change)

    # Each fit also chose the position that looks brightest. Integrating over position undoes that:
    # L is divided by the position's precision, which grows with t from that of the PSF itself.
    precision = ratio / (1 + change)
    logs = sources.sum(logs - np.log(precision / -np.expm1(-2 * square * precision)))

    # What a source of no brightness would give as well belongs to the false detections.
    beyond_null = -np.expm1(np.minimum(logs[:, :1] - logs[:, 1:], -NEAR_ZERO))
    return logs[:, 1:] + np.log(beyond_null)


class Shapes(NamedTuple):
    """Sources in classes of nearly equal likelihood, so that any survey fits in memory."""

    keys: Floats
    """Each class's anchor, and its rounded mean, width and DET_ML above the threshold."""
    sizes: Floats
    likelihoods: Floats
    """(class, rung of the window): the sum of its sources' likelihoods, each adding up to 1."""

    @property
    def excess(self) -> Floats:
        return self.keys[:, 3]

    def on(self, ladder: Ladder) -> Floats:
        """Each class's mean likelihood at each rung of a ladder."""
        places = self.keys[:, :1].astype(int) + WINDOW - ladder.first
        inside = (places >= 0) & (places < ladder.size)
        # The floor leaves some likelihood to a class that lies wholly off the ladder.
        spread = np.full((len(places), ladder.size), 1e-100)
        spread[np.nonzero(inside)[0], places[inside]] = (self.likelihoods / self.sizes[:, None])[
            inside
        ]
        return spread


NO_SHAPES = Shapes(np.empty((0, 4)), np.empty(0), np.empty((0, WINDOW.size)))


def classify(anchors: Floats, logs: Floats, excess: Floats) -> Shapes:
    """Class sources by their ln L over their windows, and their DET_ML above the threshold."""
    likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))
    likelihoods /= likelihoods.sum(axis=1, keepdims=True)
    rungs = np.arange(logs.shape[1])
    mean = likelihoods @ rungs
    width = np.sqrt(np.maximum(likelihoods @ rungs**2 - mean**2, 1))
    half_steps = np.floor(2 * np.clip(excess, 0, SURE_EXCESS))
    keys = np.stack(
        [anchors, np.rint(mean / 2), np.rint(3 * np.log(width)), half_steps / 2], axis=1
    )
    return pooled([Shapes(keys, np.ones(len(keys)), likelihoods)])


def pooled(parts: Iterable[Shapes]) -> Shapes:
    keys, sizes, likelihoods = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.lexsort(keys.T)
    classes = Runs(*keys[order].T)
    return Shapes(
        keys[order[classes.starts]], classes.sum(sizes[order]), classes.sum(likelihoods[order])
    )
