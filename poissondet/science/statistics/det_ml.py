"""From the Cash statistic U to a likelihood, -ln P, and back."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaincc, gammainccinv, gammaln

# Beyond this -ln P, the probability nears the smallest double and a series takes over.
_DEEP_TAIL = 500.0


def det_ml(u: ArrayLike, nu: ArrayLike) -> NDArray[np.float64]:
    """The detection likelihood of the XMM-Newton catalogues.

        DET_ML = −ln Q(ν/2, U/2)

    Q is the regularised upper incomplete gamma function: the chance that χ² with ν degrees of
    freedom exceeds U, as U does on blank sky by Wilks' theorem (Cash 1979, ApJ 228, 939). The
    result is finite for any finite U.

    Parameters
    ----------
    u
        The Cash statistic. A negative one counts as 0.
    nu
        The number of fitted parameters, which broadcasts with `u`.
    """
    x, a = np.broadcast_arrays(np.maximum(np.asarray(u, float), 0) / 2, np.asarray(nu, float) / 2)
    with np.errstate(divide="ignore"):
        result = np.array(0.0 - np.log(gammaincc(a, x)))
    deep = result > _DEEP_TAIL
    if deep.any():
        x, a = x[deep], a[deep]
        fraction = np.zeros_like(x)  # Legendre's continued fraction, from its tail
        for n in range(20, 0, -1):
            fraction = n * (a - n) / (x + 2 * n + 1 - a + fraction)
        result[deep] = x - a * np.log(x) + gammaln(a) + np.log(x + 1 - a + fraction)
    return result


@lru_cache(maxsize=4096)
def cash_threshold(likelihood: float, nu: float) -> float:
    """The U at which `det_ml` reaches `likelihood`."""
    if likelihood <= 0:
        return 0.0
    u = 2 * float(gammainccinv(nu / 2, np.exp(-min(likelihood, _DEEP_TAIL))))
    while abs(miss := likelihood - float(det_ml(u, nu))) > 1e-10 * likelihood:
        u += miss / float(det_ml(u + 0.5, nu) - det_ml(u - 0.5, nu))
    return u


def cash_thresholds(likelihood: float, nu: ArrayLike) -> NDArray[np.float64]:
    """`cash_threshold` for an array of whole numbers."""
    whole = np.asarray(nu).astype(int)
    return _threshold_table(likelihood, 1 << int(whole.max(initial=0)).bit_length())[whole]


@lru_cache(maxsize=64)
def _threshold_table(likelihood: float, size: int) -> NDArray[np.float64]:
    return np.array([cash_threshold(likelihood, max(nu, 1)) for nu in range(size)])


def map_likelihood(u: ArrayLike, n: ArrayLike) -> NDArray[np.float64]:
    """-ln P at the map stage, with n amplitudes: half of all fits are negative and dropped."""
    return det_ml(u, n) + np.log(2)


def map_threshold(likelihood: float, n: float) -> float:
    """The U at which `map_likelihood` reaches `likelihood`."""
    return cash_threshold(likelihood - float(np.log(2)), n)
