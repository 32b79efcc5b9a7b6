"""Sources' odds against their true brightness, in classes so that any survey fits in memory."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from poissondet.common.typing import Doubles
from poissondet.science.statistics.group_by import Runs
from poissondet.science.survey.sky_area import BINS_PER_DEX, FluxGrid

WINDOW = np.arange(-64, 36)
"""The bins about a source's measured value where its odds matter: 0.05 to 5 times it."""
_SURE = 12.0
"""ln of the odds in deg² beyond which noise is no rival, even where sources are rarest."""


def windows(measured: Doubles) -> tuple[Doubles, Doubles]:
    """The even bin nearest to each value, and the true values of the window about it."""
    anchors = 2 * np.rint(np.log10(measured) * BINS_PER_DEX / 2)
    return anchors, np.outer(10 ** (anchors / BINS_PER_DEX), 10 ** (WINDOW / BINS_PER_DEX))


class LikelihoodClasses(NamedTuple):
    """Classes of sources with nearly equal odds."""

    anchors: Doubles
    """The bin of the flux grid that each class's window lies about."""
    keys: Doubles
    """(class, 3): rounded moments of the odds. Classes of equal anchor and keys are pooled."""
    sizes: Doubles
    likelihoods: Doubles
    """(class, bin of the window): the sum of its sources' odds, each scaled to add up to 1."""
    of_noise: Doubles
    """The same sum for noise, in sources per deg²."""

    @property
    def measured(self) -> Doubles:
        return 10 ** (self.anchors / BINS_PER_DEX)

    def on(self, flux_grid: FluxGrid) -> Doubles:
        """Each class's mean likelihood in each bin of a flux grid."""
        places = self.anchors[:, None].astype(int) + WINDOW - flux_grid.first
        inside = (places >= 0) & (places < flux_grid.size)
        # The floor leaves some likelihood to a class that lies wholly off the flux grid.
        spread = np.full((len(places), flux_grid.size), 1e-100)
        spread[np.nonzero(inside)[0], places[inside]] = (self.likelihoods / self.sizes[:, None])[
            inside
        ]
        return spread


NO_CLASSES = LikelihoodClasses(
    np.empty(0), np.empty((0, 3)), np.empty(0), np.empty((0, WINDOW.size)), np.empty(0)
)


def classify(anchors: Doubles, logs: Doubles, repeated: NDArray[np.bool_]) -> LikelihoodClasses:
    """Class sources by the ln of their odds over their windows. Noise is never `repeated`."""
    top = logs.max(axis=1)
    likelihoods = np.exp(np.maximum(logs - top[:, None], -200))
    total = likelihoods.sum(axis=1)
    likelihoods /= total[:, None]
    bins = np.arange(logs.shape[1])
    mean = likelihoods @ bins
    width = np.sqrt(np.maximum(likelihoods @ bins**2 - mean**2, 1))
    odds = np.where(repeated, _SURE, np.clip(top + np.log(total), -40, _SURE))
    # A class spans 10% in mean, 40% in width and a factor 2 in odds: less than any is known to.
    keys = np.stack([np.rint(mean / 2), np.rint(3 * np.log(width)), np.floor(1.5 * odds)], axis=1)
    of_noise = np.exp(-odds) * (odds < _SURE)
    return pooled([LikelihoodClasses(anchors, keys, np.ones(len(keys)), likelihoods, of_noise)])


def pooled(parts: Iterable[LikelihoodClasses]) -> LikelihoodClasses:
    anchors, keys, *sums = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.lexsort((anchors, *keys.T))
    alike = Runs(anchors[order], *keys[order].T)
    return LikelihoodClasses(
        anchors[order[alike.starts]],
        keys[order[alike.starts]],
        *(alike.sum(values[order]) for values in sums),
    )
