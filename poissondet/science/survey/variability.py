"""Whether a source's absence from some fields shows that it varies."""

import numpy as np
from scipy.special import gammaln

from poissondet.common.typing import Doubles, Integers
from poissondet.science.statistics.group_by import Runs

_LEAST_CHANCE = 1e-4
"""However bright, about one constant source in 10,000 is lost to a failed fit or match."""


def chance_of_misses(
    log_likelihoods: Doubles, n_detections: Integers, missed: Integers, missing: Doubles
) -> Doubles:
    """The chance that a constant source would be missed as these were: a test on censored data.

    Of the n fields beside the one that saw the source best, the k deepest of those that missed it
    would all do so with the chance Π m_j(S). Any k of the n might have, and the flux S is known
    only through the detections' likelihood L. So

        P = min_k  C(n, k)  max_S [L(S) / L_max × Π m_j(S)]

    Parameters
    ----------
    log_likelihoods : (source, flux)
        ln L at each source's own list of fluxes.
    n_detections : (source,)
    missed : (miss,)
        The source of each miss.
    missing : (miss, flux)
        m: the chance that the field would miss a source of each flux.

    Returns
    -------
    (source,) chances; NaN for a source that was never missed.
    """
    logs = np.log(np.maximum(missing, _LEAST_CHANCE))
    order = np.lexsort((logs.sum(axis=1), missed))
    missed, logs = missed[order], logs[order]
    sources, places = Runs(missed), np.arange(missed.size)
    running = np.cumsum(logs, axis=0)
    running -= sources.first(running - logs)
    relative = log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)
    k = places - sources.first(places) + 1
    n = sources.sizes[sources.of_row] + n_detections[missed] - 1
    ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
    least = sources.reduce(np.minimum, ways + np.max(relative[missed] + running, axis=1))
    chances = np.full(len(log_likelihoods), np.nan)
    chances[missed[sources.starts]] = np.exp(np.minimum(least, 0))
    return chances
