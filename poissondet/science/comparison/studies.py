"""The paper's studies on single patches. Each function measures a few rows of one table."""

from typing import Any

import numpy as np

from poissondet.science.candidates.box_methods import SlidingBox
from poissondet.science.candidates.cash_method import Cash
from poissondet.science.candidates.map_method import Array, Patch
from poissondet.science.candidates.methods import METHODS
from poissondet.science.comparison.monte_carlo import Estimate, NullTail, draw_counts, limits
from poissondet.science.psf.psf_models import King
from poissondet.science.psf.psf_tables import psf_stamp

Row = dict[str, Any]

PSF = King(core_arcsec=5.5, slope=1.5)
PIXEL_ARCSEC = 4.0
HALF_WIDTH_PX = 4
LIKELIHOOD = 8.0
# The paper takes its five bands' shares from a table in Stewart (2006). These are stand-ins.
BACKGROUND_SHARES = np.array([0.20, 0.30, 0.17, 0.13, 0.20])
SOURCE_SHARES = np.array([0.20, 0.55, 0.18, 0.06, 0.01])
HARD_SOURCE_SHARES = np.array([0.01, 0.12, 0.42, 0.35, 0.10])
NULL_LIKELIHOODS = (2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20)
SAMPLED_LIKELIHOODS = (3, 9, 16, 25, 40)
"""They go further, since a true chance can lie far below the nominal one."""


def stamp(half_width: int = HALF_WIDTH_PX) -> Array:
    return np.asarray(psf_stamp(PSF, PIXEL_ARCSEC, half_width), float)


def model(background: float, bands: int = 1, half_width: int = HALF_WIDTH_PX) -> Patch:
    """The paper's model, for one band or five. `background` is summed over them."""
    if bands == 1:
        return Patch.flat(stamp(half_width), background)
    return Patch.flat(stamp(half_width), background * BACKGROUND_SHARES, SOURCE_SHARES)


def sensitivity(
    rng: np.random.Generator,
    draws: int,
    *,
    method: str,
    hard: bool = False,
    **model_options: Any,
) -> list[Row]:
    """The true threshold for P = e⁻⁸, the limits that follow, and what the formulae give."""
    rule, patch = METHODS[method], model(**model_options)
    background, half_width = (
        model_options["background"],
        model_options.get("half_width", HALF_WIDTH_PX),
    )
    signal = np.outer(HARD_SOURCE_SHARES, stamp(half_width)) if hard else patch.signal
    nominal = rule.threshold(patch, LIKELIHOOD)
    formula = rule.sensitivity(patch, nominal, signal)
    exact = isinstance(rule, SlidingBox)
    if exact:
        threshold = Estimate(nominal, 0.0)
    else:
        threshold = NullTail(rule, patch, [LIKELIHOOD], 2 * draws, rng).threshold(LIKELIHOOD)
    limit, half_limit = limits(rule, patch, signal, threshold, draws, rng)
    return [
        {"METHOD": method, "BACKGROUND": background, "HALF_WIDTH": half_width}
        | _columns("LIMIT", Estimate(formula, 0.0) if exact else limit)
        | _columns("HALF_LIMIT", half_limit)
        | {"FORMULA_LIMIT": formula}
        | {"MEAN_FORMULA_LIMIT": rule.sensitivity(patch, threshold.value, signal)}
        | _columns("THRESHOLD", threshold)
        | {"FORMULA_THRESHOLD": nominal}
    ]


def map_null(
    rng: np.random.Generator, draws: int, *, method: str, background: float, bands: int
) -> list[Row]:
    """The true chance of each nominal likelihood on background alone, over the nominal one."""
    rule, patch = METHODS[method], model(background, bands)
    tail = NullTail(rule, patch, SAMPLED_LIKELIHOODS, 3 * draws, rng)
    rows: list[Row] = []
    for likelihood in NULL_LIKELIHOODS:
        u = rule.threshold(patch, likelihood)
        ratio = np.exp(likelihood) * np.array(tail.chance(u))
        rows.append(
            {"METHOD": method, "BANDS": bands, "BACKGROUND": background}
            | {"LIKELIHOOD": likelihood, "U": u}
            | _columns("RATIO", Estimate(*ratio))
        )
    return rows


def amplitudes(
    rng: np.random.Generator, draws: int, *, background: float, amplitude: float
) -> list[Row]:
    """The histogram of fitted amplitudes. Its first bin starts at the lowest one allowed."""
    patch = model(background)
    fitted = _fits(rng, 10 * draws, patch, amplitude)[1]
    lowest = -np.min(patch.background / patch.signal)
    edges = lowest + np.arange(np.ptp([lowest, fitted.max()]) + 1)
    bins = (fitted - lowest).clip(0).astype(int)
    counts, sums = (np.bincount(bins, weights, edges.size) for weights in (None, fitted))
    return [
        {"BACKGROUND": background, "AMPLITUDE": amplitude, "FITTED_LOW": low}
        | {"FITTED_MEAN": total / count}
        | _columns("SHARE", Estimate(count / fitted.size, np.sqrt(count) / fitted.size))
        for low, count, total in zip(edges, counts, sums, strict=True)
        if count
    ]


def mean_statistic(rng: np.random.Generator, draws: int, *, background: float) -> list[Row]:
    """The paper's ⟨U⟩ formula beside simulation, at multiples of the formula's limit."""
    rule, patch = Cash("fixed"), model(background)
    limit = rule.sensitivity(patch, rule.threshold(patch, LIKELIHOOD))
    rows: list[Row] = []
    for multiple in (0, 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 4):
        u, fitted = _fits(rng, 2 * draws, patch, multiple * limit)
        rows.append(
            {"BACKGROUND": background, "MULTIPLE": float(multiple), "AMPLITUDE": multiple * limit}
            | {"FORMULA_U": rule.mean_statistic(patch, multiple * limit * patch.signal)}
            | _columns("MEAN_U", _mean(u[fitted > 0]))
            | _columns("MEAN_U_ALL", _mean(u))
            | _columns("KEPT", _mean(1.0 * (fitted > 0)))
        )
    return rows


def _fits(rng: np.random.Generator, draws: int, patch: Patch, amplitude: float) -> Array:
    """U and the fitted amplitude, negative ones too, of many draws of one source."""
    mean = patch.background + amplitude * patch.signal
    batches = draw_counts(mean[None], draws, rng)
    return np.concatenate([Cash("fixed").fit(patch, counts) for counts in batches], axis=1)


def _mean(values: Array) -> Estimate:
    if values.size < 2:
        return Estimate(np.nan, np.nan)
    return Estimate(values.mean(), values.std(ddof=1) / np.sqrt(values.size))


def _columns(name: str, estimate: Estimate) -> Row:
    return {name: float(estimate.value), f"{name}_ERR": float(estimate.error)}
